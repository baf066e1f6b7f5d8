"""The baked model: its config, arrays, calendar, file and PyTorch reference.

Only `reference` imports more than NumPy and safetensors.
"""
