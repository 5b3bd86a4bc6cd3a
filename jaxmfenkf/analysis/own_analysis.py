"""Running a `stages.Analysis` in place of the Kalman update."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmfenkf.analysis.patches import Places
from jaxmfenkf.analysis.update import Prepared
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import Ensemble, State, anomalies, flatten, matmul, member_mean, safe_sqrt, unit_columns
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.hierarchy import move
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.stages.analyses import Analysis, AnalysisContext, Limits, Members, Predicted
from jaxmfenkf.stages.tapers import Taper


def by_own_analysis(
    analysis: Analysis,
    variate: Variate,
    forecasts: Ensembles,
    prepared: Prepared,
    observation: Observation,
    grid: Geometry,
    taper: Taper,
    key: PRNGKeyArray,
) -> tuple[State, list[Ensemble]]:
    """The mean, and the independent ensembles. With a level, the stage analyses samples of the total variate."""
    prediction = prepared.prediction
    if variate.levels:
        count = len(forecasts.ancillaries[0])
        ensemble = variate.state_mean(forecasts)[None] + variate.sample_anomalies(variate.lift(forecasts), count)
        predicted = prediction.expected[None] + variate.sample_anomalies(prediction.seen, count)
    else:
        ensemble = forecasts.principal
        predicted = prediction.seen.principal

    members = flatten(ensemble)
    context = _context(members, predicted, prepared, observation, grid, taper, key)
    analysed = analysis.checked("analysis", analysis(members, context), members).reshape(ensemble.shape)
    mean = member_mean(analysed)
    if not variate.levels:
        return mean, [analysed]
    return mean, [mean[None] + anomalies(forecasts.principal), move(variate.levels, analysed, 0, 1)]


def _context(
    members: Members,
    predicted: Predicted,
    prepared: Prepared,
    observation: Observation,
    grid: Geometry,
    taper: Taper,
    key: PRNGKeyArray,
) -> AnalysisContext:
    prior = prepared.gain.prior
    noise = prior.noise
    places = prior.observing.places
    expected = prepared.prediction.expected
    is_correlated = noise.correlation is not None
    if is_correlated and places is not None:
        raise InputError(
            "This update cannot localize observations whose errors are correlated. "
            'Leave out localization, or use update="transform".'
        )

    # A value that is not used keeps a trace of spread, so that no formula divides by 0, and gets a usual error.
    usual_error = jnp.max(jnp.where(noise.used, noise.deviation, 0))
    error = jnp.where(noise.used, noise.deviation, jnp.where(usual_error > 0, usual_error, 1))
    if is_correlated:
        error = jnp.ones_like(error)
    spread = safe_sqrt(member_mean(anomalies(predicted) ** 2))
    shrinkage = jnp.finfo(error.dtype).eps * error / jnp.where(spread > 0, spread, 1)

    def shown(rows: Float[Array, "rows count"]) -> Float[Array, "rows count"]:
        own = noise.whiten(rows) if is_correlated else rows
        return jnp.where(noise.used[None], own, shrinkage[None] * jnp.nan_to_num(rows - expected[None]))

    def by_operator(states: Members) -> Predicted:
        values = observation.predict(grid.untransformed(states.reshape(-1, *grid.shape)), grid)
        if observation.period is None:
            return values
        return near(values, expected[None], observation.period[None])

    def predict(states: Members) -> Predicted:
        if observation.external is None:
            return shown(by_operator(states))
        # What was predicted elsewhere is known only for these members. Other states take their mean of it.
        beyond_h = predicted - by_operator(members)
        if len(states) != len(members):
            beyond_h = member_mean(beyond_h)[None]
        return shown(by_operator(states) + beyond_h)

    values = jnp.where(noise.used, prepared.prediction.values, expected)
    bounds = _bounds(grid, members.dtype)
    return AnalysisContext(
        values=shown(values[None])[0],
        error=error,
        predicted=shown(predicted),
        used=noise.used,
        key=key,
        grid=grid,
        bounds=bounds,
        value_bounds=None if bounds is None else _value_bounds(bounds, observation, grid, noise.used),
        _predict=predict,
        _weights=functools.partial(_weights, places, taper, grid, members, predicted),
    )


def _weights(
    places: Places | None,
    taper: Taper,
    grid: Geometry,
    members: Members,
    predicted: Predicted,
    numbers: Int[Array, "*some"],
    to: str,
) -> Float[Array, "*some size"]:
    """By distance. Whatever has no place takes 1, or its weight by correlation if the taper has one."""
    targets = members if to == "state" else predicted
    unplaced = jnp.ones((*numbers.shape, targets.shape[1]), targets.dtype)
    if taper.of_correlation is not None:
        correlation = matmul(unit_columns(anomalies(predicted)).T[numbers], unit_columns(anomalies(targets)))
        unplaced = taper.damping(correlation, len(members))
    if places is None:
        return unplaced

    if to == "state":
        positions = grid.nodes().astype(members.dtype)
        placeless = None
        if len(grid.placeless):
            placeless = jnp.asarray(np.isin(np.arange(grid.size), grid.placeless))
    else:
        positions = places.positions
        placeless = places.placeless
    positions = positions.reshape(*(1,) * numbers.ndim, *positions.shape)
    weights = places.picked(numbers[..., None]).weights_at(grid.metric, positions)
    if placeless is None:
        return weights
    return jnp.where(jnp.broadcast_to(placeless, weights.shape), unplaced, weights)


def _bounds(grid: Geometry, dtype: np.dtype) -> Limits | None:
    """They are where `constrain` puts the extremes. A transformed field needs none."""
    if not grid.bounded:
        return None
    largest = np.finfo(dtype).max
    extremes = np.stack([np.full(grid.shape, -largest), np.full(grid.shape, largest)])
    with jax.ensure_compile_time_eval():
        limits = np.array(grid.constrain(jnp.asarray(extremes))).reshape(2, -1)
    is_free = np.abs(limits) == largest
    for name in grid.transforms:
        is_free[:, grid.parts[name]] = True
    return Limits(*jnp.asarray(np.where(is_free, [[-np.inf], [np.inf]], limits), dtype))


def _value_bounds(bounds: Limits, observation: Observation, grid: Geometry, used: Array) -> Limits:
    """A value that is interpolated from a bounded field has its bounds. Those of any other are not known."""
    is_known = used & (observation.linear and observation.covariance is None)
    if observation.external is not None:
        is_known &= ~observation.external.where
    lower = upper = jnp.full(observation.count, jnp.nan, bounds.lower.dtype)
    if observation.linear:
        lower, upper = observation.predict(jnp.stack(bounds).reshape(2, *grid.shape), grid)
    return Limits(
        jnp.where(is_known & jnp.isfinite(lower), lower, -jnp.inf),
        jnp.where(is_known & jnp.isfinite(upper), upper, jnp.inf),
    )
