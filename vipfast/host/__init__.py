"""The machine: its cores, memory and devices, and what is installed on it."""
