"""The steps that several solvers share."""
