"""Fitting the table model."""
