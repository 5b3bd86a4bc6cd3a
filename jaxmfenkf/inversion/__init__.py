"""Fitting parameters to a whole record."""
