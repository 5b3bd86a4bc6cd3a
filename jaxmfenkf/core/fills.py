"""Numbers as models write them: huge ones that stand for none, and Fortran's exponents."""

import re

import numpy as np

# No physical quantity in a model's units is this large, and the usual fill values are.
_HUGE = 1e20 * (1 - 1e-6)


def valid(values: np.ndarray) -> np.ndarray:
    return np.abs(values) < np.float32(_HUGE)


def with_plain_exponents(text: str) -> str:
    """Fortran writes 1.5D+03, and drops the letter from an exponent of three digits, as in 0.1234-100."""
    return re.sub(r"(\.\d*)([+-]\d{3})\b", r"\1e\2", text.lower().replace("d", "e"))
