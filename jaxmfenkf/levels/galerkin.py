"""Exact Galerkin tensors of any quadratic right-hand side, read off by evaluating it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import flatten, matmul
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.quadratic import Quadratic

MAX_RANK = 300
_BATCH = 32

Basis = Float[np.ndarray, "rank ..."]


def galerkin(
    model: Model, modes: Basis, duals: Basis, offset: Float[np.ndarray, "..."], typical: Float[np.ndarray, "count rank"]
) -> Quadratic:
    """The model a ↦ Φ* f(offset + Φa), by polarization, which is exact for a quadratic f (Popov et al. 2021, 5.4).

    `typical` coefficients set the size of the probes, so that no term is lost in another's rounding,
    and then serve to check that f is quadratic.
    """
    if not hasattr(model, "tendency"):
        raise InputError(
            f"Galerkin projection needs a right-hand side, which a {type(model).__name__} does not give. "
            'Use method="inference".'
        )
    for name in model.needs:
        raise InputError(
            f"Galerkin projection needs a right-hand side of the state alone, and this one takes {name!r}. "
            "Use a grid level, or a Level with a reduced model of your own that takes it too."
        )
    rank = typical.shape[1]
    if rank > MAX_RANK:
        raise InputError(
            f"rank = {rank} needs a tensor of {8 * rank**3 / 1e6:.0f} MB; the limit is rank {MAX_RANK}. "
            "A grid level is cheaper at this size."
        )
    scale = np.sqrt(np.mean(np.sum(typical**2, axis=1)))
    axes, (first, second) = scale * np.eye(rank), np.triu_indices(rank, 1)
    trials = typical[:: max(1, len(typical) // 8)]
    probes = [np.zeros((1, rank)), axes, -axes, axes[first] + axes[second], trials]
    values = _evaluate(model, modes, duals, offset, np.concatenate(probes))
    origin, up, down, both, expected = np.split(values, np.cumsum([len(probe) for probe in probes])[:-1])

    tensor = np.zeros((rank, rank, rank))
    tensor[:, first, second] = (both - up[first] - up[second] + origin).T / scale**2
    tensor[:, range(rank), range(rank)] = ((up + down) / 2 - origin).T / scale**2
    constant, linear = origin[0], (up - down).T / (2 * scale)
    found = constant + trials @ linear.T + np.einsum("imk,km->ki", tensor @ trials.T, trials)
    mismatch = np.linalg.norm(found - expected) / (np.linalg.norm(expected) + 1e-3 * np.abs(up).max() + 1e-300)
    if not mismatch < 1e-2:
        raise InputError(
            f"The model's right-hand side is not quadratic: a quadratic fit is off by {mismatch:.0%}. "
            'Use method="inference", or build a Level from your own reduced model.'
        )
    return Quadratic(constant, linear, tensor, typical=typical)


def _evaluate(
    model: Model, modes: Basis, duals: Basis, offset: np.ndarray, points: Float[np.ndarray, "count rank"]
) -> Float[np.ndarray, "count rank"]:
    up, down, start = [jnp.asarray(x) for x in (flatten(modes), flatten(duals).T, offset.reshape(1, -1))]  # type: ignore[arg-type]
    batches = np.pad(points, ((0, -len(points) % _BATCH), (0, 0))).reshape(-1, _BATCH, points.shape[1])
    values = [_projected_tendency(model, up, down, start, batch.astype(up.dtype)) for batch in batches]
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
