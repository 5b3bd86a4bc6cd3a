"""What a filter does when an emulator fails: it goes on from static anomalies, as an EnOI would."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jaxmfenkf.core.numerics import Ensemble, anomalies, member_mean, safe_sqrt
from jaxmfenkf.filters.forecast import draw
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.emulator.model import Emulator
from jaxmfenkf.levels.hierarchy import parent
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation

_STREAM = 2**21
# The misfit may be this many times what is expected, and this many of its standard errors beyond.
_SURPRISE = 1.5
_CHANCE = 6.0
# The static anomalies make up this fraction of the variance that is lacking, with at most this many times their own.
_MADE_UP = 0.25
_MOST_VARIANCE = 25
# No one value counts for more than four deviations, so that an outlier is not taken for a failure.
_LARGEST_MISFIT = 16


def with_failed_emulators_replaced(
    filter: Options, state: FilterState, grid: Geometry, observation: Observation, key: PRNGKeyArray
) -> tuple[FilterState, Bool[Array, ""] | None]:
    """The forecast with the ensembles of failed emulators drawn anew, and whether any failed. None if there is none."""
    controls = list(state.controls)
    ancillaries = list(state.ancillaries)
    failures = []
    for index, level in enumerate(filter.hierarchy):
        if isinstance(level.model, Emulator) and parent(filter.hierarchy, index + 1) == 0:
            has_failed, stand_in = _judged(level.model, state, index, grid, observation, key)
            controls[index] = jnp.where(has_failed, state.ensemble, controls[index])
            ancillaries[index] = jnp.where(has_failed, stand_in, ancillaries[index])
            failures.append(has_failed)
    if not failures:
        return state, None
    ensembles = state.all._replace(controls=tuple(controls), ancillaries=tuple(ancillaries))
    return state.holding(ensembles), jnp.stack(failures).any()


def _judged(
    emulator: Emulator, state: FilterState, index: int, grid: Geometry, observation: Observation, key: PRNGKeyArray
) -> tuple[Bool[Array, ""], Ensemble]:
    """Whether level `index` has failed, and the ancillary ensemble that would then stand in for it."""
    control = state.controls[index]
    ancillary = state.ancillaries[index]
    centre = member_mean(grid.transformed(state.ensemble))[None]
    static = anomalies(draw(emulator.spare, len(ancillary), jax.random.fold_in(key, _STREAM))).reshape(ancillary.shape)
    shift = member_mean(grid.transformed(ancillary)) - member_mean(grid.transformed(control))
    estimate = grid.untransformed(centre + jnp.nan_to_num(shift)[None])
    fit = _fit(observation, grid, estimate, ancillary, grid.untransformed(centre + static))

    spread = jnp.sqrt(jnp.mean(anomalies(emulator.standardized(ancillary)) ** 2))
    widest = emulator.widest[jnp.minimum(state.cycle, len(emulator.widest) - 1)]
    is_stable = jnp.isfinite(control.sum()) & (spread < widest)
    fits = fit.misfit <= (1 + fit.emulated_variance) * (_SURPRISE + _CHANCE / jnp.sqrt(fit.used))

    # Anomalies that are merely too small are kept, and the static ones make up a part of what they lack.
    kept = jnp.where(is_stable, anomalies(grid.transformed(ancillary)), 0)
    lacking = fit.misfit - 1 - jnp.where(is_stable, fit.emulated_variance, 0)
    variance = _MADE_UP * lacking / jnp.maximum(fit.static_variance, 1e-6)
    size = safe_sqrt(jnp.clip(variance, jnp.where(is_stable, 0, 1), _MOST_VARIANCE))
    return ~(is_stable & fits), grid.constrain(grid.untransformed(centre + kept + size * static))


class _Fit(NamedTuple):
    """Means over the `used` values, in units of their error variances."""

    used: Scalar
    misfit: Scalar
    emulated_variance: Scalar
    static_variance: Scalar


def _fit(observation: Observation, grid: Geometry, estimate: Ensemble, emulated: Ensemble, static: Ensemble) -> _Fit:
    noise = Noise.of(observation)
    expected = observation.predict(estimate, grid)

    def departures(values: Float[Array, "rows count"]) -> Float[Array, "rows count"]:
        if observation.period is not None:
            values = near(values, expected, observation.period)
        return jnp.where(noise.used[None], noise.standardize(values - expected), 0)

    def variances(ensemble: Ensemble) -> Float[Array, " count"]:
        return member_mean(anomalies(departures(observation.predict(ensemble, grid))) ** 2)

    count = jnp.maximum(noise.used.sum(), 1).astype(estimate.dtype)
    emulated_variances = variances(emulated)
    misfits = jnp.nan_to_num(departures(jnp.asarray(observation.values)[None])[0] ** 2)
    misfits = jnp.minimum(misfits, _LARGEST_MISFIT * (1 + jnp.nan_to_num(emulated_variances)))
    return _Fit(count, misfits.sum() / count, emulated_variances.sum() / count, variances(static).sum() / count)
