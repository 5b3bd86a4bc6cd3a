"""Applying the gain to every ensemble, each in its own space."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Gain, Rows
from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.prediction import Observed
from jaxmfenkf.analysis.solve import Innovations
from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.numerics import Ensemble, einsum, member_mean
from jaxmfenkf.levels.level import is_linear, reduce_increment


class Increments(NamedTuple):
    """For each independent ensemble: the shift of its mean, and the change of each member."""

    shifts: list[Float[Array, "..."]]
    changes: list[Ensemble]


def increments_of(
    variate: Variate,
    gain: Gain,
    parts: Sequence[Ensemble],
    mean_innovations: Sequence[Float[Array, " count"]],
    deviations: Sequence[Observed],
    climate: Rows | None,
) -> Increments:
    levels, ensembles, means = variate.levels, parts[::2], len(mean_innovations)
    innovations = Innovations(jnp.concatenate([jnp.stack(mean_innovations), *(-x for x in deviations[::2])]), means)
    in_small_spaces = isinstance(gain, EnsembleGain) and climate is None and is_linear(levels)
    if isinstance(gain, EnsembleGain) and in_small_spaces:
        results, basis = gain.weights(innovations)
    else:
        results, basis = gain.increments(innovations, variate.rows(variate.lift(parts)), climate), None
    shifts, changes, start = [], [], means
    for depth, ensemble in enumerate(ensembles):
        own = jnp.concatenate([results[min(depth, means - 1)][None], results[start : start + len(ensemble)]])
        start += len(ensemble)
        if basis is not None:
            own = einsum("ik,k...->i...", own, variate.combine(parts, basis, depth))
        elif in_small_spaces:
            own = variate.combine(parts, own, depth)
        else:
            anchors = jnp.concatenate([member_mean(ensemble)[None], ensemble])
            own = reduce_increment(levels, depth, anchors, own.reshape(-1, *parts[0].shape[1:]))
        chex.assert_equal_shape([own[1:], ensemble])
        shifts.append(own[0])
        changes.append(own[1:])
    return Increments(shifts, changes)
