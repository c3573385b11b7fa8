"""What makes the core fast on each platform: real pairs, meshes and compiler options."""
