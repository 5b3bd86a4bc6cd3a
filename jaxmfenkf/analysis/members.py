"""What an analysis does to the members: increments, centring, bounds, rotation and redrawing."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmfenkf.analysis.gains.base import Gain, Rows
from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.solve import Innovations
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.draws import standard_normal
from jaxmfenkf.core.linalg import Square, qr
from jaxmfenkf.core.numerics import Ensemble, anomalies, einsum, flatten, matmul, member_mean, safe_sqrt
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import Level, children, is_linear, move, parent, reduce_increment
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import as_states

_MOST_VARIANCE = 4


class Increments(NamedTuple):
    """For each independent ensemble: the shift of its mean, and the change of each member."""

    shifts: list[Float[Array, "..."]]
    changes: list[Ensemble]


def increments_of(
    variate: Variate,
    gain: Gain,
    forecasts: Ensembles,
    mean_innovations: Sequence[Float[Array, " count"]],
    deviations: Ensembles,
    climate: Rows | None,
    model: Model,
) -> Increments:
    """Popov et al. (2021), equations 4.9 for the mean and 4.18 for the anomalies."""
    levels = variate.levels
    means = len(mean_innovations)
    innovations = Innovations(
        jnp.concatenate([jnp.stack(mean_innovations), *(-x for x in deviations.independent)]), means
    )
    in_small_spaces = isinstance(gain, EnsembleGain) and climate is None and is_linear(levels)
    if isinstance(gain, EnsembleGain) and in_small_spaces:
        results, basis = gain.weights(innovations)
    else:
        results, basis = gain.increments(innovations, variate.rows(variate.lift(forecasts)), climate), None
    shifts, changes, start = [], [], means
    for depth, ensemble in enumerate(forecasts.independent):
        own = jnp.concatenate([results[min(depth, means - 1)][None], results[start : start + len(ensemble)]])
        start += len(ensemble)
        if basis is not None:
            own = einsum("ik,k...->i...", own, variate.combine(forecasts, basis, depth))
        elif in_small_spaces:
            own = variate.combine(forecasts, own, depth)
        else:
            anchors = jnp.concatenate([member_mean(ensemble)[None], ensemble])
            own = reduce_increment(levels, depth, anchors, as_states(model, own))
        chex.assert_equal_shape([own[1:], ensemble])
        shifts.append(own[0])
        changes.append(own[1:])
    return Increments(shifts, changes)


def recentre(
    levels: Sequence[Level],
    forecasts: Sequence[Ensemble],
    increments: Increments,
    mean: Float[Array, "..."],
    on_total: bool,
) -> list[Ensemble]:
    """The updated ensembles about `mean` (Popov et al. 2021, equation 4.17).

    Unless `on_total`, each ancillary keeps the mean of its own update.
    """
    chex.assert_shape(mean, forecasts[0].shape[1:])
    ensembles = []
    for depth, (forecast, shift, change) in enumerate(zip(forecasts, *increments, strict=True)):
        centre = move(levels, mean, 0, depth) if on_total or not depth else member_mean(forecast) + shift
        ensembles.append(centre[None] + anomalies(forecast + change))
    return ensembles


def with_controls(levels: Sequence[Level], ensembles: Sequence[Ensemble], on_total: bool) -> Ensembles:
    """Each control is the projection of the ensemble above, which keeps the two correlated (equation 4.5a)."""
    principal, *ancillaries = ensembles
    controls = [level.project(ensembles[parent(levels, depth)]) for depth, level in enumerate(levels, start=1)]
    if not on_total:
        controls = [anomalies(x) + member_mean(own)[None] for x, own in zip(controls, ancillaries, strict=True)]
    return Ensembles(principal, tuple(controls), tuple(ancillaries))


def constrain_analysis(
    ensembles: Sequence[Ensemble], mean: Float[Array, "..."], grids: Sequence[Geometry]
) -> tuple[list[Ensemble], Float[Array, "..."]]:
    """The independent ensembles, and the estimate, which moves as far as the principal ensemble's mean does."""
    bounded = [grid.bound(ensemble) for grid, ensemble in zip(grids, ensembles, strict=True)]
    return bounded, grids[0].bound(mean + member_mean(bounded[0] - ensembles[0])) if grids[0].bounded else mean


def random_rotation(key: PRNGKeyArray, members: int, dtype: np.dtype) -> Float[Array, "members members"]:
    """A uniformly random orthogonal mixing of members that keeps their mean and covariance."""
    if members == 1:
        return jnp.ones((1, 1), dtype)
    q, r = qr(standard_normal(key, (members - 1, members - 1), dtype))
    centred = np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:].astype(dtype)
    return 1 / members + matmul(matmul(centred, q * jnp.sign(jnp.diagonal(r))[None]), centred.T)


def draw_rotations(ensembles: Sequence[Ensemble], active: Bool[Array, ""], key: PRNGKeyArray) -> list[Square]:
    keyed = zip(jax.random.split(key, len(ensembles)), ensembles, strict=True)
    return [jnp.where(active, random_rotation(k, len(x), x.dtype), jnp.eye(len(x), dtype=x.dtype)) for k, x in keyed]


def rotate(ensembles: Sequence[Ensemble], rotations: Sequence[Square]) -> list[Ensemble]:
    """Mixing members at random keeps a deterministic update from gathering them into a clump and an outlier."""
    pairs = zip(rotations, ensembles, strict=False)
    mixed = [member_mean(x)[None] + matmul(q, flatten(anomalies(x))).reshape(x.shape) for q, x in pairs]
    return mixed or list(ensembles)


def redraw(variate: Variate, ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """Each ensemble anew, about its own mean, from the first members of the larger and cheaper ones below it."""
    levels, drawn = variate.levels, list(ensembles)
    for depth in sorted({parent(levels, own + 1) for own in range(len(levels))}, reverse=True):
        old = ensembles[depth]
        if len(old) == 1:
            continue
        drawn[depth] = member_mean(old)[None]
        for child in children(levels, depth):
            level, share = levels[child - 1], 1.0 if depth else variate.share(child)
            drawn[depth] += safe_sqrt(share).astype(old.dtype) * anomalies(level.lift(drawn[child][: len(old)]))
    return drawn


def limit_spread(variate: Variate, ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """Keep the spread of a level that counts for little near that of the levels beside it.

    No gain is fitted to such a level, so its spread could grow until even a small share of it did harm.
    """
    levels, limited = variate.levels, list(ensembles)
    if variate.shares is None:
        return limited
    lifted = {depth: anomalies(move(levels, ensembles[depth], depth, 0)) for depth in children(levels, 0)}
    variances = {depth: member_mean(rows**2)[None] for depth, rows in lifted.items()}
    for depth, own in variances.items():
        others = sum(variate.share(other) * x for other, x in variances.items() if other != depth)
        most = _MOST_VARIANCE * (others + variate.share(depth) * own)
        wide = (own > most) & (others > 0)
        factors = jnp.sqrt(jnp.where(wide, most, 1) / jnp.where(wide, own, 1))
        limited[depth] += reduce_increment(levels, depth, ensembles[depth], (factors - 1) * lifted[depth])
    return limited
