"""The fit of the switched model."""
