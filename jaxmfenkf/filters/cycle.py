"""The one analysis that serves every filter, online and offline. With no levels it is the EnKF's.

`prepare` sees predicted values alone. `apply` then updates any columns of the state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.adaptive import adapt, adapt_locally, calibrated, calibration_factor
from jaxmfenkf.analysis.gains.base import Gain
from jaxmfenkf.analysis.gains.choice import gain_of
from jaxmfenkf.analysis.inflation import Inflator, with_given
from jaxmfenkf.analysis.members import (
    constrain_analysis,
    draw_rotations,
    increments_of,
    limit_spread,
    recentre,
    redraw,
    rotate,
    with_controls,
)
from jaxmfenkf.analysis.observing import Columns, ObservingSystem
from jaxmfenkf.analysis.prediction import Prediction, compare, observe
from jaxmfenkf.analysis.report import Estimates, StepInfo, report
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.draws import fold_in, split
from jaxmfenkf.core.linalg import Square
from jaxmfenkf.core.numerics import Ensemble, anomalies, member_mean, replace
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.tile import Points
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.models.sharded import by_members, by_variables
from jaxmfenkf.observations.angles import unwrapped
from jaxmfenkf.observations.noise import Noise, screen
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.stages.names import taper_of, update_of


class Prepared(NamedTuple):
    """All that one record has to say to any variable.

    Attributes:
        noise: the errors, without the values that were rejected.
        deviations: what the gain multiplies to move each member about its mean.
        shares: of levels that work side by side.
    """

    prediction: Prediction
    noise: Noise
    gain: Gain
    deviations: Ensembles
    rotations: list[Square]
    evidence: Evidence
    shares: Float[Array, " roots"] | None


class Forecasts(NamedTuple):
    """Some columns of every ensemble, in the variables that the analysis works on."""

    raw: Ensembles
    inflated: Ensembles
    inflator: Inflator


def inflate_forecasts(
    filter: Options, state: FilterState, grid: Geometry, observation: Observation, key: PRNGKeyArray
) -> Forecasts:
    grids = filter.grids(grid)
    raw = state.all.on(grids, "transformed")
    raw = raw._replace(principal=unwrapped(raw.principal, observation.angles))
    inflator = filter.inflator(grid, state.log_inflation, observation.present.any(), fold_in(key, 2**20))
    return Forecasts(raw, inflator.before(raw).on(grids, "bound"), inflator)


def prepare(
    filter: Options,
    variate: Variate,
    predicted: Ensembles,
    factors: Sequence[ArrayLike],
    observation: Observation,
    observing: ObservingSystem,
    metric: Metric,
    key: PRNGKeyArray,
) -> Prepared:
    """Compare, screen, and solve. `predicted` is H of the inflated forecasts, and `factors` their typical inflation."""
    if not filter.inflates_forecasts:
        factors = [1] * len(factors)
    predicted = with_given(variate.levels, predicted, observation.given, factors)
    noise_key, rotation_key = split(key)
    sizes, error_scale = variate.perturbation_sizes(*filter.perturbation_rule)
    prediction = compare(variate, predicted, observation)
    noise = Noise.of(observation)._replace(used=prediction.usable)
    prior = filter.prior(variate, prediction.seen, observing, noise.scaled(error_scale))
    if filter.outlier_threshold is not None:
        noise = screen(noise, prediction.innovation, prior.variances(), filter.outlier_threshold)
        prior = filter.prior(variate, prediction.seen, observing, noise.scaled(error_scale))

    update = update_of(filter.update)
    gain = gain_of(prior, update.square_root, taper_of(filter.taper), metric, prediction.values)
    draws = filter.perturbations(noise, noise_key, [len(x) for x in predicted.independent])
    deviations = Ensembles.of_parts(
        update.checked("update rule", update(anomalies(seen), size * draws[term.partner]), seen)  # type: ignore[arg-type]
        for seen, size, term in zip(prediction.seen.parts, sizes, variate.terms, strict=True)
    )
    active = observation.present.any()
    rotations = draw_rotations(predicted.independent, active, rotation_key) if filter.rotate else []
    return Prepared(
        prediction, noise, gain, deviations, rotations, gain.evidence(prediction.innovation), variate.shares
    )


def apply(
    filter: Options,
    prepared: Prepared,
    state: FilterState,
    forecasts: Forecasts,
    model: Model,
    columns: Columns,
    widest: Scalar,
) -> tuple[FilterState, Estimates]:
    """Update, re-centre, relax, constrain. `widest` is the largest `log_inflation` in the whole state."""
    levels, grid, grids = filter.hierarchy, model.grid, filter.grids(model.grid)
    raw, inflated, inflator = forecasts
    prediction = prepared.prediction
    variate = filter.variate._replace(shares=prepared.shares)
    gain = prepared.gain.on(model, columns)
    moves = inflator.active | filter.always_redraws  # Otherwise this is a pure forecast.

    forecast_mean = jnp.where(moves, variate.total_mean(inflated), member_mean(raw.principal))
    innovations = prediction.mean_innovations(filter.on_total)
    increments = increments_of(variate, gain, inflated, innovations, prepared.deviations, columns.climate, model)
    mean = forecast_mean + increments.shifts[0]
    ensembles = recentre(levels, inflated.independent, increments, mean, filter.on_total)
    ensembles = inflator.after(ensembles, inflated.independent)
    if filter.outlier_threshold is not None:
        rejected = jnp.any(prediction.usable & ~prepared.noise.used)
        pattern = jnp.exp(widest) if filter.adaptive == "local" else 1
        ensembles = inflator.held(ensembles, raw.independent, rejected, pattern)
    ensembles = limit_spread(variate, rotate(ensembles, prepared.rotations))
    if filter.always_redraws:
        ensembles = redraw(variate, ensembles)
    ensembles[0] = jnp.where(moves, ensembles[0], raw.principal)
    ensembles, mean = constrain_analysis(ensembles, mean, grids)
    analyses = with_controls(levels, ensembles, filter.on_total).on(grids, "bound")

    past, smoothed = state.past, mean
    if filter.lag:
        past = past.updated(variate, gain, prediction.innovation, prepared.deviations, prepared.rotations)
        smoothed = past.means[0].reshape(mean.shape)
        past = past.followed_by(variate, analyses, mean)
    log_inflation = state.log_inflation
    if filter.adaptive == "local":
        log_inflation = adapt_locally(
            log_inflation, gain, gain.prior, prediction.innovation, variate.state_rows(inflated)
        )
    elif filter.adaptive:
        log_inflation = adapt(log_inflation, prepared.evidence)

    variance = variate.variance(analyses, grid.untransformed if grid.transforms else None).reshape(mean.shape)
    calibration = state.calibration
    if filter.calibrate:
        calibration = calibrated(calibration, prepared.evidence)
        variance *= calibration_factor(calibration) * gain.prior.variance_over_ensembles()
    estimates = Estimates(
        _own_mean(grid, mean, analyses.principal),
        variance,
        _own_mean(grid, forecast_mean, raw.principal),
        _own_mean(grid, smoothed, analyses.principal),
    )
    return state.holding(analyses.on(grids, "untransformed")).remembering(log_inflation, calibration, past), estimates


def _own_mean(grid: Geometry, centre: Float[Array, "..."], ensemble: Ensemble) -> Float[Array, "..."]:
    """In the model's own variables, of members that lie about a transformed `centre`."""
    if grid.transforms:
        own = member_mean(grid.transformed(centre[None] + anomalies(ensemble), "inverse"))
        return grid.constrain(own)
    return grid.constrain(centre)


def analyse(
    filter: Options,
    state: FilterState,
    model: Model,
    observation: Observation,
    surveyed: tuple[ObservingSystem, Columns],
    key: PRNGKeyArray,
) -> tuple[FilterState, StepInfo]:
    """Both halves, on a state that is held in memory. A sharded model's devices each update some of its variables."""
    grid, (observing, columns) = model.grid, surveyed
    state = replace(state, ensemble=by_variables(model, by_members(model, state.ensemble)))
    forecasts = inflate_forecasts(filter, state, grid, observation, key)
    variate = filter.variate.weighed(filter.variate.misses(forecasts.raw))
    predicted = observe(variate, forecasts.inflated, observation, grid, columns.bases)
    factors = forecasts.inflator.typical(forecasts.raw)
    prepared = prepare(filter, variate, predicted, factors, observation, observing, grid.metric, key)
    analysed, estimates = apply(filter, prepared, state, forecasts, model, columns, state.log_inflation.max())
    analysed = replace(analysed, ensemble=by_members(model, by_variables(model, analysed.ensemble)))
    analysis = observation.predict(estimates.mean[None], grid)[0]
    return analysed, report_of(prepared, estimates, observation, analysis, grid.metric, factors[0], state.ensemble)


def report_of(
    prepared: Prepared,
    estimates: Estimates,
    observation: Observation,
    analysis: Float[Array, " count"],
    metric: Metric,
    inflation: Scalar,
    forecast: Ensemble,
) -> StepInfo:
    """`analysis` is H of the estimate. Values that were predicted elsewhere are updated as variables are."""
    prediction, noise, gain = prepared[:3]
    if observation.given is not None:
        observing = gain.prior.observing
        positions = prediction.values[:, None] if observing.positions is None else observing.positions
        at_observations = gain.on(no_model(Points(positions, metric)), Columns())
        innovation = Innovations(prediction.innovation[None], 1)
        shift = at_observations.increments(innovation, gain.prior.observed, observing.observed_climate)[0]
        analysis = jnp.where(observation.given[0], prediction.expected + shift, analysis)
    return report(
        estimates, prediction, gain.prior, noise, observation, analysis, prepared.evidence, inflation, forecast
    )
