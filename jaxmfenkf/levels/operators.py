"""The operators of a quadratic reduced model, ȧ = b + Aa + B(a, a): projected exactly, or fitted to forecasts."""

import numpy as np
from jaxtyping import Array, Float

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import flatten, matmul, on_device
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.quadratic import Quadratic

MAX_RANK = 300
_BATCH = 32

Basis = Float[np.ndarray, "rank ..."]
Coefficients = Float[np.ndarray, "count rank"]


def galerkin(
    model: Model, modes: Basis, duals: Basis, offset: Float[np.ndarray, "..."], typical: Coefficients
) -> Quadratic:
    """The model a ↦ Φ* f(offset + Φa), which is exact for a quadratic f (Popov et al. 2021, equation 5.4).

    The operators are read off by evaluating f: at 0, a step either way along each axis, and a step along two at once.

    Args:
        typical: they set the size of those steps, so that no term is lost in another's rounding. They then serve to
            check that f is quadratic.
    """
    rank = typical.shape[1]
    _check_galerkin(model, rank)
    step = np.sqrt(np.mean(np.sum(typical**2, axis=1)))
    axes = step * np.eye(rank)
    first, second = np.triu_indices(rank, 1)
    trials = typical[:: max(1, len(typical) // 8)]

    probes = [np.zeros((1, rank)), axes, -axes, axes[first] + axes[second], trials]
    values = _tendencies(model, modes, duals, offset, np.concatenate(probes))
    borders = np.cumsum([len(probe) for probe in probes])[:-1]
    at_origin, forward, backward, at_pairs, at_trials = np.split(values, borders)

    constant = at_origin[0]
    linear = (forward - backward).T / (2 * step)
    tensor = np.zeros((rank, rank, rank))
    tensor[:, first, second] = (at_pairs - forward[first] - forward[second] + at_origin).T / step**2
    tensor[:, range(rank), range(rank)] = ((forward + backward) / 2 - at_origin).T / step**2

    fitted = constant + trials @ linear.T + np.einsum("imk,km->ki", tensor @ trials.T, trials)
    size = np.linalg.norm(at_trials) + 1e-3 * np.abs(forward).max() + 1e-300
    mismatch = np.linalg.norm(fitted - at_trials) / size
    if not mismatch < 1e-2:
        raise InputError(
            f"The model's right-hand side is not quadratic: a quadratic fit is off by {mismatch:.0%}. "
            'Use method="inference", or build a Level from your own reduced model.'
        )
    return Quadratic(constant, linear, tensor, typical=typical)


def _check_galerkin(model: Model, rank: int) -> None:
    if not hasattr(model, "tendency"):
        raise InputError(
            f"Galerkin projection needs a right-hand side, which a {type(model).__name__} does not give. "
            'Use method="inference".'
        )
    if model.needs:
        raise InputError(
            f"Galerkin projection needs a right-hand side of the state alone, and this one takes "
            f"{next(iter(model.needs))!r}. Use a grid level, or a Level with a reduced model that takes it too."
        )
    if rank > MAX_RANK:
        raise InputError(
            f"rank = {rank} needs a tensor of {8 * rank**3 / 1e6:.0f} MB; the limit is rank {MAX_RANK}. "
            "A grid level is cheaper at this size."
        )


def _tendencies(model: Model, modes: Basis, duals: Basis, offset: np.ndarray, points: Coefficients) -> Coefficients:
    """In batches of one size, so that one compilation serves."""
    rank = len(modes)
    maps = on_device((modes.reshape(rank, -1), duals.reshape(rank, -1).T, offset.reshape(1, -1)))
    batches = np.pad(points, ((0, -len(points) % _BATCH), (0, 0))).reshape(-1, _BATCH, rank)
    values = [_projected_tendency(model, *maps, batch.astype(maps[0].dtype)) for batch in batches]  # type: ignore[arg-type]
    return np.concatenate(values, dtype=float)[: len(points)]


@compiled
def _projected_tendency(
    model: Model,
    modes: Float[Array, "rank state"],
    duals: Float[Array, "state rank"],
    offset: Float[Array, "1 state"],
    points: Float[Array, "count rank"],
) -> Float[Array, "count rank"]:
    states = (offset + matmul(points, modes)).reshape(-1, *model.shape)
    return matmul(flatten(model.tendency(states)), duals)  # type: ignore[attr-defined]


def infer_operators(before: Coefficients, after: Coefficients, interval: float) -> Quadratic:
    """Operator inference (Peherstorfer and Willcox 2016), from pairs of states that lie `interval` apart.

    ȧ at each pair's midpoint is fitted by ridge regression, whose penalty is chosen by generalized cross-validation.
    """
    if not np.isfinite(after).all():
        raise InputError("The model failed on some snapshots, so operators cannot be inferred from them.")
    midpoints = (before + after) / 2
    slopes = (after - before) / interval
    count, rank = midpoints.shape
    first, second = np.triu_indices(rank)
    scale = np.sqrt(np.mean(np.sum(midpoints**2, axis=1)))
    scaled = midpoints / scale
    features = np.hstack([np.ones((count, 1)), scaled, scaled[:, first] * scaled[:, second]])
    left, singular, right = np.linalg.svd(features, full_matrices=False)
    rotated = left.T @ slopes

    def validation_error(penalty: float) -> float:
        kept = singular**2 / (singular**2 + penalty)
        residuals = slopes - left @ (kept[:, None] * rotated)
        return np.sum(residuals**2) / (count - kept.sum()) ** 2

    penalty = min(singular[0] ** 2 * np.logspace(-12, 0, 25), key=validation_error)
    weights = (right.T @ ((singular / (singular**2 + penalty))[:, None] * rotated)).T
    tensor = np.zeros((rank, rank, rank))
    tensor[:, first, second] = weights[:, 1 + rank :] / scale**2
    return Quadratic(weights[:, 0], weights[:, 1 : 1 + rank] / scale, tensor, typical=before)
