"""The tables of the manual's "Tasks to beat"."""
