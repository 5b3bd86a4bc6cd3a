"""Errors, pinned numerics, factorizations, loops, draws and compiler options."""
