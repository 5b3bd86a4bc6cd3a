"""The one analysis that serves every filter, online and offline. With no levels it is the EnKF's.

`prepare` sees predicted values alone, and makes the gain. `apply` then updates any columns of the state, so that a
large one can go a tile at a time. The numbers in the comments are the equations of Popov et al. (2021).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.adaptive import adapt, adapt_locally, calibrated, calibration_factor, recover
from jaxmfenkf.analysis.conservation import conserved
from jaxmfenkf.analysis.gains.base import Gain
from jaxmfenkf.analysis.gains.choice import gain_of
from jaxmfenkf.analysis.inflation import Inflator
from jaxmfenkf.analysis.observing_system import Columns, ObservingSystem, Precomputed
from jaxmfenkf.analysis.own_analysis import by_own_analysis
from jaxmfenkf.analysis.prediction import compare, observe, with_external
from jaxmfenkf.analysis.report import Estimates, StepInfo, report
from jaxmfenkf.analysis.unresolved import UnresolvedError
from jaxmfenkf.analysis.update import (
    Prepared,
    draw_rotations,
    increments_on_the_level,
    kalman_increments,
    limit_spread,
    recentre,
    redraw,
    rotate,
    with_controls,
    with_shifted_small_scales,
    within_bounds,
)
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.draws import fold_in, split
from jaxmfenkf.core.numerics import Ensemble, State, anomalies, member_mean, replace
from jaxmfenkf.filters.forecast import forecast_again
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.rerun import Rerun
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import by_members, by_variables
from jaxmfenkf.observations.angles import unwrapped
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.stages.names import taper_of

# Each sets a stream of random numbers apart from those that are split off an analysis's key.
_INFLATION_STREAM = 2**20
_OWN_ANALYSIS_STREAM = 2**22


class Forecasts(NamedTuple):
    """Some columns of every ensemble, in the variables that the analysis works on."""

    raw: Ensembles
    inflated: Ensembles
    inflator: Inflator
    variate: Variate


class Updated(NamedTuple):
    """The total variate's mean before and after the update, and the independent ensembles after it."""

    forecast_mean: State
    mean: State
    ensembles: list[Ensemble]


def analyse(
    filter: Options,
    state: FilterState,
    setting: Setting,
    observation: Observation,
    precomputed: Precomputed,
    key: PRNGKeyArray,
) -> tuple[FilterState, StepInfo]:
    """Of a state that is held in memory. A sharded model's devices each update some of its variables."""
    model = setting.model
    grid = model.grid
    observing, columns = precomputed
    state = replace(state, ensemble=by_variables(model, by_members(model, state.ensemble)))

    forecasts = inflate_forecasts(filter, state, grid, observation, key)
    factors = forecasts.inflator.typical_factors(forecasts.raw)
    variate = forecasts.variate.weighted_for(forecasts.raw)  # 4.1
    predicted = observe(variate, forecasts.inflated, observation, grid, columns.observed_bases)  # 4.7
    unresolved = _unresolved_error(state, setting, forecasts, observation)
    prepared = prepare(filter, variate, predicted, factors, observation, observing, grid.metric, key, unresolved)

    largest = state.log_inflation.max()
    if filter.own_analysis is None:
        rerun = _rerun(filter, state, setting, observation, key)
        analysed, estimates = apply(filter, prepared, state, forecasts, model, columns, largest, rerun)
    else:
        own_key = fold_in(key, _OWN_ANALYSIS_STREAM)
        updated = _by_own_analysis(filter, prepared, forecasts, observation, grid, own_key)
        analysed, estimates = finish(
            filter, prepared, prepared.gain.on(model, columns), state, forecasts, updated, largest
        )
    analysed = replace(analysed, ensemble=by_members(model, by_variables(model, analysed.ensemble)), start=None)

    at_observations = observation.predict(estimates.mean[None], grid)[0]
    info = report(prepared, estimates, observation, at_observations, grid.metric, factors[0], state.ensemble)
    info = info._replace(predicted_samples=filter.predicted_samples(prepared))
    return _with_unresolved_error(analysed, info, prepared, setting)


def inflate_forecasts(
    filter: Options,
    state: FilterState,
    grid: Geometry,
    observation: Observation,
    key: PRNGKeyArray,
    has_gaps: bool = True,
) -> Forecasts:
    """A state `has_gaps` only after a forecast. At a cycle's start, each control is its partner's projection."""
    grids = filter.grids(grid)
    raw = state.all.transformed(grids)
    raw = raw._replace(principal=unwrapped(raw.principal, observation.angles))
    if has_gaps and filter.shifts_gaps:
        raw = filter.variate.with_shifted_gaps(raw, grids)
    inflator = filter.inflator(grid, state.log_inflation, observation.present.any(), fold_in(key, _INFLATION_STREAM))
    return Forecasts(raw, inflator.before(raw).bounded(grids), inflator, filter.variate.about(raw, grid))  # 2.22


def prepare(
    filter: Options,
    variate: Variate,
    predicted: Ensembles,
    factors: Sequence[ArrayLike],
    observation: Observation,
    observing: ObservingSystem,
    metric: Metric,
    key: PRNGKeyArray,
    unresolved: UnresolvedError | None = None,
) -> Prepared:
    """All that one record has to say to any variable.

    Args:
        predicted: H of the inflated forecasts.
        factors: each independent ensemble's typical inflation.
    """
    noise_key, rotation_key = split(key)
    if not filter.inflates_forecasts:
        factors = [1] * len(factors)
    predicted = with_external(variate, predicted, observation, factors)
    prediction = compare(variate, predicted, observation)  # ȳ, by 4.11

    sizes = variate.perturbation_sizes(*filter.perturbation_rule)  # 4.12 to 4.16
    stated_noise = Noise.of(observation)._replace(used=prediction.usable)
    noise = stated_noise if unresolved is None else stated_noise.widened(unresolved.variance)
    prior = filter.prior(variate, prediction.seen, observing, noise.scaled(sizes.total_variance))  # GHᵀ, by 4.11
    if filter.outlier_threshold is not None:
        noise = noise.screened(prediction.innovation, prior.variances(), filter.outlier_threshold)
        prior = filter.prior(variate, prediction.seen, observing, noise.scaled(sizes.total_variance))

    rule = filter.update_rule
    gain = gain_of(prior, rule.square_root, taper_of(filter.taper), metric, prediction.values)  # 4.8

    draws = filter.perturbations(noise, noise_key, [len(members) for members in predicted.independent])
    deviations = []
    for term, seen, size in zip(variate.terms, prediction.seen.parts, sizes.by_term, strict=True):
        deviation = rule(anomalies(seen), draws[term.partner] * size)  # H(x) − η, in 4.18
        deviations.append(rule.checked("update rule", deviation, seen))

    rotations = []
    if filter.rotate:
        rotations = draw_rotations(predicted.independent, observation.present.any(), rotation_key)
    return Prepared(
        prediction=prediction,
        stated_noise=stated_noise._replace(used=noise.used),
        gain=gain,
        deviations=Ensembles.of_parts(deviations),
        rotations=rotations,
        evidence=gain.evidence(prediction.innovation),
        level_weights=variate.level_weights,
        unresolved=unresolved,
    )


def apply(
    filter: Options,
    prepared: Prepared,
    state: FilterState,
    forecasts: Forecasts,
    model: Model,
    columns: Columns,
    largest_log_inflation: Scalar,
    rerun: Rerun | None = None,
) -> tuple[FilterState, Estimates]:
    """The Kalman update of the variables of `model`. `largest_log_inflation` is that of the whole state."""
    variate = prepared.weighted(forecasts.variate)
    gain = prepared.gain.on(columns.level or model, columns)
    ensembles = forecasts.inflated

    forecast_mean = _forecast_mean(filter, variate, forecasts)  # 4.11
    innovations = [prepared.prediction.innovation]
    if not filter.centres_on_total:
        innovations += prepared.prediction.ancillary_innovations()
    deviations = prepared.deviations
    if columns.level is None:
        increments = kalman_increments(variate, gain, ensembles, innovations, deviations, columns.climate, model)
    else:
        increments = increments_on_the_level(variate, gain, ensembles, innovations[0], deviations, columns.climate)
    increment = increments[0].of_mean
    if filter.is_anchored and (variate.displacements or rerun):
        increment = with_shifted_small_scales(variate, increment, columns)
        if rerun is not None:
            increment = rerun.corrected(increment, forecasts.raw.principal, gain, innovations[0], columns)
        increment = jnp.where(forecasts.inflator.is_active, increment, 0)
    mean = forecast_mean + increment  # 4.9
    updated = recentre(variate.levels, ensembles.independent, increments, mean, filter.centres_on_total)  # 4.18, 4.17

    return finish(
        filter, prepared, gain, state, forecasts, Updated(forecast_mean, mean, updated), largest_log_inflation
    )


def finish(
    filter: Options,
    prepared: Prepared,
    gain: Gain,
    state: FilterState,
    forecasts: Forecasts,
    updated: Updated,
    largest_log_inflation: Scalar,
) -> tuple[FilterState, Estimates]:
    """From the updated members to the next state. With the paper's options, only the new controls are made."""
    variate = prepared.weighted(forecasts.variate)
    grids = forecasts.inflator.grids
    mean = updated.mean
    ensembles = adjusted(filter, prepared, forecasts, updated.ensembles, largest_log_inflation)
    if filter.conserve:
        mean, ensembles = conserved(variate.levels, grids[0], updated.forecast_mean, mean, ensembles)
    ensembles, mean = within_bounds(ensembles, mean, grids)
    analyses = with_controls(variate.levels, ensembles, filter.centres_on_total).bounded(grids)  # 4.5a

    smoothed = mean
    if filter.lag:
        past = state.past.updated(
            variate, gain, prepared.prediction.innovation, prepared.deviations, prepared.rotations
        )
        smoothed = past.means[0].reshape(mean.shape)
        state = state.with_past(past.followed_by(variate, analyses, mean))
    state = adapted(filter, prepared, gain, state, forecasts)

    grid = grids[0]
    estimates = Estimates(
        mean=model_mean(grid, mean, analyses.principal),
        variance=reported_variance(filter, variate, analyses, grid, state, gain.prior.variance_over_ensembles()),
        forecast_mean=model_mean(grid, updated.forecast_mean, forecasts.raw.principal),
        smoothed=model_mean(grid, smoothed, analyses.principal),
    )
    return state.after_analysis(analyses.untransformed(grids)), estimates


def _changes_members(filter: Options, forecasts: Forecasts) -> Array:
    """Otherwise nothing was observed, and this cycle is a pure forecast."""
    return forecasts.inflator.is_active | filter.is_anchored


def _forecast_mean(filter: Options, variate: Variate, forecasts: Forecasts) -> State:
    total_mean = variate.state_mean(forecasts.inflated)
    return jnp.where(_changes_members(filter, forecasts), total_mean, member_mean(forecasts.raw.principal))


def _by_own_analysis(
    filter: Options,
    prepared: Prepared,
    forecasts: Forecasts,
    observation: Observation,
    grid: Geometry,
    key: PRNGKeyArray,
) -> Updated:
    assert filter.own_analysis is not None
    variate = forecasts.variate
    mean, ensembles = by_own_analysis(
        filter.own_analysis, variate, forecasts.inflated, prepared, observation, grid, taper_of(filter.taper), key
    )
    forecast_mean = _forecast_mean(filter, variate, forecasts)
    return Updated(forecast_mean, jnp.where(forecasts.inflator.is_active, mean, forecast_mean), ensembles)


# What follows goes beyond the paper.


def adjusted(
    filter: Options, prepared: Prepared, forecasts: Forecasts, ensembles: list[Ensemble], largest_log_inflation: Scalar
) -> list[Ensemble]:
    """The updated ensembles, relaxed, inflated, rotated and redrawn as the filter's options ask."""
    variate = prepared.weighted(filter.variate)
    inflator = forecasts.inflator
    ensembles = inflator.after(ensembles, forecasts.inflated.independent)
    if filter.outlier_threshold is not None:
        any_rejected = jnp.any(prepared.prediction.usable & ~prepared.stated_noise.used)
        largest_pattern = jnp.exp(largest_log_inflation) if filter.adaptive == "local" else 1
        ensembles = inflator.taken_back(ensembles, forecasts.raw.independent, any_rejected, largest_pattern)
    if filter.rotate:
        ensembles = [rotate(*pair) for pair in zip(ensembles, prepared.rotations, strict=True)]
    ensembles = limit_spread(variate, ensembles)
    if filter.is_anchored:
        ensembles = redraw(variate, ensembles)
    ensembles[0] = jnp.where(_changes_members(filter, forecasts), ensembles[0], forecasts.raw.principal)
    return ensembles


def adapted(filter: Options, prepared: Prepared, gain: Gain, state: FilterState, forecasts: Forecasts) -> FilterState:
    """With what the innovations have taught of the inflation, and of the size of the error."""
    if filter.adaptive == "local":
        rows = prepared.weighted(forecasts.variate).state_rows(forecasts.inflated)
        log_inflation = adapt_locally(state.log_inflation, gain, prepared.prediction.innovation, rows)
        state = replace(state, log_inflation=log_inflation)
    elif filter.adaptive == "recovery":
        state = replace(state, log_inflation=recover(state.log_inflation, gain.prior, prepared.prediction.innovation))
    elif filter.adaptive:
        state = replace(state, log_inflation=adapt(state.log_inflation, prepared.evidence))
    if filter.calibrate:
        state = replace(state, calibration=calibrated(state.calibration, prepared.evidence))
    return state


def model_mean(grid: Geometry, centre: State, ensemble: Ensemble) -> State:
    """In the model's own variables, the mean of members that lie about a transformed `centre`."""
    if not grid.transforms:
        return grid.constrain(centre)
    members = grid.transformed(centre[None] + anomalies(ensemble), "inverse")
    return grid.constrain(member_mean(members))


def reported_variance(
    filter: Options,
    variate: Variate,
    ensembles: Ensembles,
    grid: Geometry,
    state: FilterState,
    over_ensembles: Float[ArrayLike, ""] = 1.0,
) -> State:
    """The total variate's, in the model's own variables. `over_ensembles` is for a covariance with a climatology."""
    view = grid.untransformed if grid.transforms else None
    variance = variate.variance(ensembles, view).reshape(grid.shape)
    if filter.calibrate:
        variance *= calibration_factor(state.calibration) * over_ensembles
    return variance


def _rerun(
    filter: Options, state: FilterState, setting: Setting, observation: Observation, key: PRNGKeyArray
) -> Rerun | None:
    start = state.start
    if start is None or filter.rerun_share is None:
        return None
    grid = setting.model.grid
    starts = inflate_forecasts(filter, state.holding(start.ensembles), grid, observation, key, has_gaps=False)
    advance = functools.partial(forecast_again, filter, setting, start)
    return Rerun(filter.rerun_share, starts.inflated, starts.variate, advance, grid, observation.angles)


def _unresolved_error(
    state: FilterState, setting: Setting, forecasts: Forecasts, observation: Observation
) -> UnresolvedError | None:
    if setting.unresolved is None or state.unresolved_factor is None:
        return None
    samples = setting.unresolved.observed(member_mean(forecasts.raw.principal), observation, setting.model.grid)
    return UnresolvedError(samples, state.unresolved_factor)


def _with_unresolved_error(
    state: FilterState, info: StepInfo, prepared: Prepared, setting: Setting
) -> tuple[FilterState, StepInfo]:
    """Learn its size from this analysis, and add it to the reported variance."""
    if setting.unresolved is None or prepared.unresolved is None:
        return state, info
    grid = setting.model.grid
    residual = prepared.prediction.values - info.feedback.analysis
    factor = prepared.unresolved.next_factor(prepared.gain.prior.noise, prepared.prediction.innovation, residual)
    variance = info.variance + setting.unresolved.state_variance(grid.transformed(info.mean), grid, factor)
    return replace(state, unresolved_factor=factor), info._replace(variance=variance)
