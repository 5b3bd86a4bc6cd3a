"""Telling values from the huge numbers that stand for none."""

import numpy as np

# No physical quantity in a model's units is this large, and the usual fill values are.
_HUGE = 1e20 * (1 - 1e-6)


def valid(values: np.ndarray) -> np.ndarray:
    return np.abs(values) < np.float32(_HUGE)
