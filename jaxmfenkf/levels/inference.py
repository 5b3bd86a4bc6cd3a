"""Operator inference (Peherstorfer and Willcox 2016): a quadratic model fitted to forecasts."""

import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.models.quadratic import Quadratic

Coefficients = Float[np.ndarray, "count rank"]


def infer_operators(before: Coefficients, after: Coefficients, interval: float) -> Quadratic:
    """Fit ȧ at the midpoint of each pair of states, `interval` apart, by ridge regression.

    The penalty is chosen by generalized cross-validation.
    """
    if not np.isfinite(after).all():
        raise InputError("The model failed on some snapshots, so operators cannot be inferred from them.")
    middle, slope = (before + after) / 2, (after - before) / interval
    count, rank = middle.shape
    first, second = np.triu_indices(rank)
    scale = np.sqrt(np.mean(np.sum(middle**2, axis=1)))
    unit = middle / scale
    features = np.hstack([np.ones((count, 1)), unit, unit[:, first] * unit[:, second]])
    left, singular, right = np.linalg.svd(features, full_matrices=False)
    rotated = left.T @ slope

    def validation_error(penalty: float) -> float:
        kept = singular**2 / (singular**2 + penalty)
        return np.sum((slope - left @ (kept[:, None] * rotated)) ** 2) / (count - kept.sum()) ** 2

    penalty = min(singular[0] ** 2 * np.logspace(-12, 0, 25), key=validation_error)
    weights = (right.T @ ((singular / (singular**2 + penalty))[:, None] * rotated)).T
    tensor = np.zeros((rank, rank, rank))
    tensor[:, first, second] = weights[:, 1 + rank :] / scale**2
    return Quadratic(weights[:, 0], weights[:, 1 : 1 + rank] / scale, tensor, typical=before)
