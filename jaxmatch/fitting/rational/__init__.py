"""Fitting the rational model."""
