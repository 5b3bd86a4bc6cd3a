"""Measured values, their errors, and the operators that predict them."""
