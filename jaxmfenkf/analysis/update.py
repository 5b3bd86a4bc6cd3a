"""What an analysis does to the members: the paper's update, and then bounds, rotation and redrawing.

Lists of ensembles here hold the independent ones, by depth: X, U₁, U₂, ...
"""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmfenkf.analysis.gains.base import Gain, Rows
from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.observing_system import Columns
from jaxmfenkf.analysis.prediction import Prediction
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.analysis.unresolved import UnresolvedError
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.draws import standard_normal
from jaxmfenkf.core.linalg import Square, qr
from jaxmfenkf.core.numerics import Ensemble, State, anomalies, einsum, flatten, matmul, member_mean, safe_sqrt
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.hierarchy import children, is_linear, move, parent, project_increment
from jaxmfenkf.levels.level import Level
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import as_states
from jaxmfenkf.observations.noise import Noise

# A side-by-side level's variance is at most this many times that of all of them.
_MOST_VARIANCE = 4


class Prepared(NamedTuple):
    """All that one record has to say to any variable.

    Attributes:
        stated_noise: the errors as they were given, without the values that were rejected.
        deviations: what the gain multiplies to move each member about its mean.
        rotations: of each independent ensemble, if the filter rotates.
        level_weights: of levels that work side by side.
    """

    prediction: Prediction
    stated_noise: Noise
    gain: Gain
    deviations: Ensembles
    rotations: list[Square]
    evidence: Evidence
    level_weights: Float[Array, " roots"] | None
    unresolved: UnresolvedError | None

    def weighted(self, variate: Variate) -> Variate:
        return variate._replace(level_weights=self.level_weights)


class Increment(NamedTuple):
    """Of one independent ensemble, in its own space."""

    of_mean: State
    of_members: Ensemble


def kalman_increments(
    variate: Variate,
    gain: Gain,
    forecasts: Ensembles,
    mean_innovations: Sequence[Float[Array, " count"]],
    deviations: Ensembles,
    climate: Rows | None,
    model: Model,
) -> list[Increment]:
    """K(y − ȳ) for the mean (equation 4.9), and −K · deviation for each member (4.18). A level's are projected.

    Args:
        mean_innovations: y − ȳ; and then each ancillary's own, if its mean is updated apart.
        deviations: with perturbed observations, each member's predicted anomaly less its perturbation.
    """
    means = len(mean_innovations)
    rows = jnp.concatenate([jnp.stack(mean_innovations), *(-own for own in deviations.independent)])
    innovations = Innovations(rows, means)

    def at_depth(results: Array, depth: int) -> Array:
        """Of one result for each innovation, that of an ensemble's mean and then those of its members."""
        first = means + sum(map(len, forecasts.independent[:depth]))
        of_mean = results[min(depth, means - 1)]
        return jnp.concatenate([of_mean[None], results[first : first + len(forecasts.independent[depth])]])

    increments = []
    if isinstance(gain, EnsembleGain) and climate is None and is_linear(variate.levels) and not variate.displacements:
        # Each increment is a weighted sum of members, which a level can form in its own small space.
        weights, basis = gain.weights(innovations)
        for depth in range(len(forecasts.independent)):
            if basis is None:
                increments.append(variate.combine(forecasts, at_depth(weights, depth), depth))
            else:
                combinations = variate.combine(forecasts, basis, depth)
                increments.append(einsum("ik,k...->i...", at_depth(weights, depth), combinations))
    else:
        in_full_space = gain.increments(innovations, variate.rows(variate.lift(forecasts)), climate)
        for depth, ensemble in enumerate(forecasts.independent):
            starts = jnp.concatenate([member_mean(ensemble)[None], ensemble])
            own = as_states(model, at_depth(in_full_space, depth))
            increments.append(project_increment(variate.levels, depth, starts, own))
    return [Increment(of_mean=own[0], of_members=own[1:]) for own in increments]


def increments_on_the_level(
    variate: Variate, gain: Gain, forecasts: Ensembles, innovation: Array, deviations: Ensembles, climate: Rows | None
) -> list[Increment]:
    """The same for one full-order member and one level, with a `gain` that is localized on the level's own grid.

    The covariance is Φ(ρ∘C)Φᵀ, so the members are updated where they live, and only the mean's increment is lifted.
    """
    innovations = Innovations(jnp.concatenate([innovation[None], -deviations.ancillaries[0]]), means=1)
    increments = _on_the_level(variate, gain, forecasts, innovations, climate)
    of_mean = variate.levels[0].lift(increments[:1])
    return [Increment(of_mean[0], jnp.zeros_like(of_mean)), Increment(increments[0], increments[1:])]


def mean_increment(
    variate: Variate, gain: Gain, ensembles: Ensembles, innovation: Float[Array, " count"], columns: Columns
) -> State:
    """K(y − ȳ) alone. With the `ensembles` of an earlier time it is a smoother's."""
    innovations = Innovations(innovation[None], means=1)
    if columns.level is not None:
        return variate.levels[0].lift(_on_the_level(variate, gain, ensembles, innovations, columns.climate))[0]
    rows = variate.rows(variate.lift(ensembles))
    return gain.increments(innovations, rows, columns.climate).reshape(ensembles.principal.shape[1:])


def _on_the_level(
    variate: Variate, gain: Gain, ensembles: Ensembles, innovations: Innovations, climate: Rows | None
) -> Ensemble:
    (ancillary,) = ensembles.ancillaries
    rows = variate.rows(ensembles._replace(principal=ensembles.controls[0]))
    return gain.increments(innovations, rows, climate).reshape(-1, *ancillary.shape[1:])


def with_shifted_small_scales(variate: Variate, increment: State, columns: Columns) -> State:
    """The increment of an anchored filter's mean, with its displacement and the fading of its small scales."""
    is_of_displaced_members = variate.displaces_members and columns.level is None
    if variate.displacements and not is_of_displaced_members:
        increment += variate.displacement(increment)
    return increment + variate.fading(increment)


def recentre(
    levels: Sequence[Level], forecasts: Sequence[Ensemble], increments: Sequence[Increment], mean: State, on_total: bool
) -> list[Ensemble]:
    """The updated members, centred on the analysis `mean` or on its projection (equation 4.17).

    Unless `on_total`, each ancillary keeps the mean of its own update.
    """
    ensembles = []
    for depth, (forecast, increment) in enumerate(zip(forecasts, increments, strict=True)):
        chex.assert_equal_shape([forecast, increment.of_members])
        centre = move(levels, mean, 0, depth)
        if depth > 0 and not on_total:
            centre = member_mean(forecast) + increment.of_mean
        ensembles.append(centre[None] + anomalies(forecast + increment.of_members))
    return ensembles


def with_controls(levels: Sequence[Level], ensembles: Sequence[Ensemble], on_total: bool) -> Ensembles:
    """Û = Φ*X: each control is projected anew, which keeps the two correlated (equation 4.5a)."""
    controls = []
    for depth, level in enumerate(levels, start=1):
        control = level.project(ensembles[parent(levels, depth)])
        if not on_total:
            control = anomalies(control) + member_mean(ensembles[depth])[None]
        controls.append(control)
    return Ensembles(ensembles[0], tuple(controls), tuple(ensembles[1:]))


def within_bounds(
    ensembles: Sequence[Ensemble], mean: State, grids: Sequence[Geometry]
) -> tuple[list[Ensemble], State]:
    """The estimate moves as far as the principal ensemble's mean does."""
    bounded = [grid.bound(ensemble) for grid, ensemble in zip(grids, ensembles, strict=True)]
    if grids[0].bounded:
        mean = grids[0].bound(mean + member_mean(bounded[0] - ensembles[0]))
    return bounded, mean


def random_rotation(key: PRNGKeyArray, members: int, dtype: np.dtype) -> Float[Array, "members members"]:
    """A uniformly random orthogonal mixing of members that keeps their mean and covariance."""
    if members == 1:
        return jnp.ones((1, 1), dtype)
    q, r = qr(standard_normal(key, (members - 1, members - 1), dtype))
    uniform = q * jnp.sign(jnp.diagonal(r))[None]
    # The directions across the members that leave their mean alone.
    centred = np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:].astype(dtype)
    return 1 / members + matmul(matmul(centred, uniform), centred.T)


def draw_rotations(ensembles: Sequence[Ensemble], is_active: Bool[Array, ""], key: PRNGKeyArray) -> list[Square]:
    rotations = []
    for own_key, ensemble in zip(jax.random.split(key, len(ensembles)), ensembles, strict=True):
        rotation = random_rotation(own_key, len(ensemble), ensemble.dtype)
        rotations.append(jnp.where(is_active, rotation, jnp.eye(len(ensemble), dtype=ensemble.dtype)))
    return rotations


def rotate(ensemble: Ensemble, rotation: Square) -> Ensemble:
    """Mixing members at random keeps a deterministic update from gathering them into a clump and an outlier."""
    mixed = matmul(rotation, flatten(anomalies(ensemble)))
    return member_mean(ensemble)[None] + mixed.reshape(ensemble.shape)


def redraw(variate: Variate, ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """Each ensemble anew, about its own mean, from the first members of the larger and cheaper ones below it."""
    levels = variate.levels
    redrawn = list(ensembles)
    for depth, old in reversed(list(enumerate(ensembles))):
        if len(old) == 1 or not children(levels, depth):
            continue
        redrawn[depth] = member_mean(old)[None]
        for child in children(levels, depth):
            weight = variate.level_weight(child) if depth == 0 else 1.0
            lifted = levels[child - 1].lift(redrawn[child][: len(old)])
            redrawn[depth] += safe_sqrt(weight).astype(old.dtype) * anomalies(lifted)
    return redrawn


def limit_spread(variate: Variate, ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """Keep the spread of a level that counts for little near that of the levels beside it.

    No gain is fitted to such a level, so its spread could grow until even a small weight on it did harm.
    """
    levels = variate.levels
    limited = list(ensembles)
    if variate.level_weights is None:
        return limited
    lifted = {depth: anomalies(move(levels, ensembles[depth], depth, 0)) for depth in children(levels, 0)}
    variances = {depth: member_mean(rows**2)[None] for depth, rows in lifted.items()}
    for depth, own in variances.items():
        others = sum(variate.level_weight(other) * x for other, x in variances.items() if other != depth)
        most = _MOST_VARIANCE * (others + variate.level_weight(depth) * own)
        is_wide = (own > most) & (others > 0)
        factors = jnp.sqrt(jnp.where(is_wide, most, 1) / jnp.where(is_wide, own, 1))
        limited[depth] += project_increment(levels, depth, ensembles[depth], (factors - 1) * lifted[depth])
    return limited
