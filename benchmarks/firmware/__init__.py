"""The exported C, on an emulated Cortex-M4 and on the host."""
