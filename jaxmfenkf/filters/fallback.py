"""What a filter does when an emulator fails: it goes on from static anomalies, as an EnOI would."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxmfenkf.core.numerics import anomalies, member_mean, safe_sqrt
from jaxmfenkf.filters.forecast import draw
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.emulator.model import Emulator
from jaxmfenkf.levels.level import parent
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation

# How many times larger than expected the misfit may be, beyond what chance allows.
_SURPRISE, _CHANCE = 1.5, 6.0
_SHARE, _MOST_VARIANCE = 0.25, 25


def rescued(
    filter: Options, state: FilterState, grid: Geometry, observation: Observation, key: PRNGKeyArray
) -> tuple[FilterState, Bool[Array, ""] | None]:
    """The forecast with the ensembles of failed emulators drawn anew, and whether there were any. None with none."""
    failures, ensembles = [], state.all
    for index, level in enumerate(filter.hierarchy):
        if not isinstance(emulator := level.model, Emulator) or parent(filter.hierarchy, index + 1):
            continue
        control, ancillary = ensembles.controls[index], ensembles.ancillaries[index]
        centre = member_mean(grid.transformed(ensembles.principal))[None]
        spare = anomalies(draw(emulator.spare, len(ancillary), jax.random.fold_in(key, 2**21))).reshape(ancillary.shape)
        shift = member_mean(grid.transformed(ancillary)) - member_mean(grid.transformed(control))
        estimate = grid.untransformed(centre + jnp.nan_to_num(shift)[None])
        misfit, count, (own, static) = _at_observations(
            observation, grid, estimate, [ancillary, grid.untransformed(centre + spare)]
        )
        spread = jnp.sqrt(jnp.mean(anomalies(emulator.standardized(ancillary)) ** 2))
        tame = jnp.isfinite(control.sum()) & (
            spread < emulator.widest[jnp.minimum(state.cycle, len(emulator.widest) - 1)]
        )
        sound = tame & (misfit <= (1 + own) * (_SURPRISE + _CHANCE / jnp.sqrt(count)))
        # Anomalies that are merely too small are kept, and the static ones make up a part of what they lack.
        lack = (misfit - 1 - jnp.where(tame, own, 0)) / jnp.maximum(static, 1e-6)
        size = safe_sqrt(jnp.clip(_SHARE * lack, jnp.where(tame, 0, 1), _MOST_VARIANCE))
        kept = jnp.where(tame, anomalies(grid.transformed(ancillary)), 0)
        fresh = grid.constrain(grid.untransformed(centre + kept + size * spare))
        controls, ancillaries = list(ensembles.controls), list(ensembles.ancillaries)
        controls[index], ancillaries[index] = (
            jnp.where(sound, control, ensembles.principal),
            jnp.where(sound, ancillary, fresh),
        )
        ensembles = ensembles._replace(controls=tuple(controls), ancillaries=tuple(ancillaries))
        failures.append(~sound)
    return (state.holding(ensembles), jnp.stack(failures).any()) if failures else (state, None)


def _at_observations(
    observation: Observation, grid: Geometry, mean: Array, ensembles: list[Array]
) -> tuple[Array, Array, list[Array]]:
    """Per value and in units of the errors: the misfit of `mean`, the count, and each ensemble's variance.

    No one value counts for more than a few deviations, so that an outlier is not taken for a failure.
    """
    noise, expected = Noise.of(observation), observation.predict(mean, grid)

    def departures(values: Array) -> Array:
        values = values if observation.period is None else near(values, expected, observation.period)
        return jnp.where(noise.used[None], noise.standardize(values - expected), 0)

    count = jnp.maximum(noise.used.sum(), 1).astype(mean.dtype)
    variances = [member_mean(anomalies(departures(observation.predict(x, grid))) ** 2) for x in ensembles]
    misfits = jnp.nan_to_num(departures(jnp.asarray(observation.values)[None])[0] ** 2)
    misfits = jnp.minimum(misfits, 16 * (1 + jnp.nan_to_num(variances[0])))
    return misfits.sum() / count, count, [x.sum() / count for x in variances]
