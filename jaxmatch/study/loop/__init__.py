"""Simulated units and sensors, and methods that close the loop on them."""
