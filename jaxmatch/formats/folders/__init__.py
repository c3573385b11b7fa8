"""Sweeps that are spread over several files."""
