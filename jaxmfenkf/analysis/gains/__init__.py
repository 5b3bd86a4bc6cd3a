"""Kalman gains. None is ever formed as a matrix."""
