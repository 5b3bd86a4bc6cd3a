"""One round of ES-MDA (Emerick and Reynolds 2013), on the gain of the filters' own analysis."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.observing_system import ObservingSystem
from jaxmfenkf.analysis.prior import Blend, Prior
from jaxmfenkf.analysis.solve import System
from jaxmfenkf.core.compilation import compiled, jit
from jaxmfenkf.core.draws import standard_normal
from jaxmfenkf.core.errors import is_traced
from jaxmfenkf.core.numerics import matmul, member_sum, safe_sqrt, unit_columns
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.stages.tapers import Correlation

Members = Float[Array, "members parameters"]
Predicted = Float[Array, "members values"]
Alive = Bool[Array, " members"]

# A cheap model that correlates with the full one by less than the first counts for nothing; from the second, in full.
LEAST_CORRELATION, _TRUSTED = 0.5, 0.7
# How much the unseen gaps mimic the parameters, beside the seen ones. Less is overconfident, and more wastes the data.
_MIMICRY = 0.35
_SLAB_ENTRIES = 2**19


class Pairs(NamedTuple):
    """The members that went through both models, and what the full one predicted."""

    members: Int[Array, " runs"]
    predicted: Float[Array, "runs values"]


class Solved(NamedTuple):
    """
    Attributes:
        weights: the gain's transpose is these times the parameters' scaled anomalies.
        innovations: of each member, from its perturbed values.
        observed: the scaled anomalies of the predictions.
        misfit: the mean of ((value − prediction) / error)², over members and values.
        correlation: of a cheap model with the full one.
    """

    weights: Float[Array, "values members"]
    innovations: Predicted
    observed: Predicted
    predicted: Predicted
    misfit: Scalar
    correlation: Scalar


def centred(
    rows: Float[Array, "members size"], alive: Alive
) -> tuple[Float[Array, " size"], Float[Array, "members size"]]:
    """The mean of the living, and their anomalies over √(N − 1). The others' are 0."""
    count = alive.sum().astype(rows.dtype)
    mean = member_sum(jnp.where(alive[:, None], rows, 0)) / count
    return mean, jnp.where(alive[:, None], rows - mean[None], 0) * lax.rsqrt(jnp.maximum(count - 1, 1))


def _weights(
    observed: Predicted, noise: Noise, others: Float[Array, "rows values"] | None
) -> Float[Array, "values members"]:
    """`others` are rows of a further covariance in the errors."""
    share = None if others is None else jnp.ones((), observed.dtype)
    prior = Prior(
        ObservingSystem(observed_climate=others), noise, observed, (len(observed),), None, Blend(climate=share)
    )
    prior = prior._replace(noise=noise.ranked(prior.variances()))
    system = EnsembleGain(prior, square_root=False).system
    assert isinstance(system, System)
    return prior.noise.whiten_transposed(matmul(system.right[: len(observed)], system.left.T)).T


def _widened(noise: Noise, variances: Float[Array, " values"]) -> Noise:
    """`variances` are in units of the errors' own."""
    growth = jnp.sqrt(1 + variances)
    if noise.correlation is None:
        return noise._replace(deviation=noise.deviation * growth)
    correlation = (noise.correlation + jnp.diag(variances)) / jnp.outer(growth, growth)
    return Noise(noise.used, noise.deviation * growth, correlation)


def _corrected(cheap: Predicted, alive: Alive, pairs: Pairs, noise: Noise) -> tuple[Predicted, Noise, Array, Scalar]:
    """The cheap predictions plus their mean gap to the full model, and errors that allow for the rest of the gap."""
    sound = alive[pairs.members]
    count = sound.sum().astype(cheap.dtype)
    full_mean, full = centred(jnp.where(noise.used[None], pairs.predicted, 0), sound)
    twin_mean, twins = centred(cheap[pairs.members], sound)
    # Each value counts alike once its spread passes its error.
    sizes = 1 + member_sum(noise.standardize(full) ** 2 + noise.standardize(twins) ** 2)
    a, b = (noise.standardize(x) * lax.rsqrt(sizes)[None] for x in (full, twins))
    correlation = jnp.sum(a * b) * lax.rsqrt(jnp.sum(a**2) * jnp.sum(b**2) + jnp.finfo(a.dtype).tiny)
    trust = jnp.clip((correlation - LEAST_CORRELATION) / (_TRUSTED - LEAST_CORRELATION), 0, 1)
    predicted = full_mean[None] + trust * (cheap - twin_mean[None])
    gaps = (full - trust * twins) * jnp.sqrt(1 + 1 / count)  # The mean gap is itself uncertain.
    wider = _widened(noise, member_sum(noise.standardize(gaps) ** 2) / 2)
    # A few gaps span few directions, but the others may mimic the parameters as much as these do.
    observed = centred(predicted, alive)[1]
    weights = _weights(observed, wider, None)
    mimicry = jnp.sum(matmul(gaps, weights) ** 2) / (jnp.sum(matmul(observed, weights) ** 2) + jnp.finfo(a.dtype).tiny)
    rows = jnp.concatenate([gaps * 0.5**0.5, observed * safe_sqrt(_MIMICRY * mimicry)])
    return predicted, wider, rows, correlation


@compiled
def solve(
    predicted: Predicted,
    alive: Alive,
    values: Float[Array, " values"],
    noise: Noise,
    alpha: Scalar,
    key: PRNGKeyArray,
    pairs: Pairs | None = None,
) -> Solved:
    """All that the predictions have to say to any parameter, with the errors' covariance times `alpha`."""
    predicted, values = jnp.where(alive[:, None] & noise.used[None], predicted, 0), jnp.where(noise.used, values, 0)
    stated, others, correlation = noise, None, jnp.ones((), predicted.dtype)
    scored, counted = predicted, alive
    if pairs is not None:
        counted = alive[pairs.members]
        scored = jnp.where(counted[:, None] & noise.used[None], pairs.predicted, 0)
        predicted, noise, others, correlation = _corrected(predicted, alive, pairs, noise)
        others = others * jnp.sqrt(alpha)
    noise, observed = noise.scaled(alpha), centred(predicted, alive)[1]
    draws = noise.sample(key, len(predicted))
    if others is not None:
        draws += matmul(
            standard_normal(jax.random.fold_in(key, 1), (len(predicted), len(others)), others.dtype), others
        )
    draws -= centred(draws, alive)[0][None]
    innovations = jnp.where(alive[:, None], values[None] + draws - predicted, 0)
    misfits = jnp.where(counted[:, None], stated.standardize(values[None] - scored), 0)
    misfit = jnp.sum(misfits**2) / (counted.sum() * noise.used.sum()).astype(misfits.dtype)
    return Solved(_weights(observed, noise, others), innovations, observed, predicted, misfit, correlation)


def _directions(rows: Float[Array, "members size"]) -> Float[Array, "members size"]:
    """Columns of length 1. They are scaled first, so that no unit is too small to be squared."""
    largest = lax.stop_gradient(jnp.abs(rows).max(axis=0, keepdims=True))
    return unit_columns(rows / jnp.where(largest > 0, largest, 1))


def _applied(members: Members, alive: Alive, solved: Solved, taper: Any) -> Members:
    if taper is None:
        mixing = matmul(solved.innovations, solved.weights)
        width = _SLAB_ENTRIES // len(members)
    else:
        directions = _directions(solved.observed).T
        width = 8 * _SLAB_ENTRIES // max(len(members), len(directions))

    def updated(slab: Members, start: Any) -> Members:
        rows = centred(slab, alive)[1]
        if taper is None:
            return slab + matmul(mixing, rows)
        if isinstance(taper, Correlation):
            damping = taper.of_correlation(matmul(directions, _directions(rows)), alive.sum().astype(rows.dtype))
        else:
            damping = lax.dynamic_slice_in_dim(taper, start, slab.shape[1]).T
        return slab + matmul(solved.innovations, damping * matmul(solved.weights, rows))

    return _in_slabs(updated, members, max(width, 1))


def _in_slabs(function: Callable[[Members, Any], Members], members: Members, width: int) -> Members:
    """In place, so that only one copy of the ensemble is held."""

    def one(members: Members, start: Any, size: int) -> Members:
        slab = lax.dynamic_slice_in_dim(members, start, size, axis=1)
        return lax.dynamic_update_slice_in_dim(members, function(slab, start), start, axis=1)

    whole, rest = divmod(members.shape[1], width)
    members = lax.fori_loop(0, whole, lambda i, x: one(x, i * width, width), members) if whole else members
    return one(members, whole * width, rest) if rest else members


_in_place = jit(_applied, donate_argnums=0)


def _on_host(members: np.ndarray, alive: np.ndarray, solved: Solved) -> np.ndarray:
    """With no taper, for members that NumPy holds. Copying them to JAX takes longer than the update."""
    updated, width = (
        members if members.flags.writeable else np.empty_like(members, order="C"),
        2**17 // len(members) + 1,
    )
    mixing = np.asarray(matmul(solved.innovations, solved.weights)) * alive / np.sqrt(alive.sum() - 1)
    mixing, shares = mixing.astype(members.dtype), (alive / alive.sum()).astype(members.dtype)

    def one(start: int) -> None:
        slab = members[:, start : start + width]
        np.add(slab, mixing @ (slab - shares @ slab), out=updated[:, start : start + width])

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(one, range(0, members.shape[1], width)))
    return updated


def apply(members: Members, alive: Alive, solved: Solved, taper: Any = None) -> Members:
    """`members` is used up, unless it is read-only. `taper` is None, a `Correlation`, or (parameters, values)."""
    if isinstance(members, np.ndarray) and taper is None:
        return _on_host(members, np.asarray(alive), solved)
    return (_applied if is_traced((members, solved, taper)) else _in_place)(members, alive, solved, taper)
