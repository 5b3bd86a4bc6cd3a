"""Multifidelity ensemble Kalman filters in JAX."""

import lazy_loader

# The names are listed in __init__.pyi, where editors and type checkers see them. Each is imported on first use, so
# that the command line starts quickly and can set JAX up first.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
