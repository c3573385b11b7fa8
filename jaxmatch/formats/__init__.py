"""Parsers of measurement files."""
