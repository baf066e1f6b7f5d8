"""Triton kernels, one operation a file, and what runs them. Installs as vipfast.kernels."""
