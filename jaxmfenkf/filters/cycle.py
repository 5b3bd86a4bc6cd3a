"""The one analysis that serves every filter. With no levels it is the EnKF's."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmfenkf.analysis import calibration
from jaxmfenkf.analysis.adaptive import adapt, adapt_locally
from jaxmfenkf.analysis.centring import controls_of, recentre
from jaxmfenkf.analysis.constraints import constrain, constrain_analysis
from jaxmfenkf.analysis.gains.base import Gain
from jaxmfenkf.analysis.gains.choice import gain_of
from jaxmfenkf.analysis.increments import increments_of
from jaxmfenkf.analysis.network import Network, survey
from jaxmfenkf.analysis.prediction import predict
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.reining import rein_in
from jaxmfenkf.analysis.report import Estimates, StepInfo, report
from jaxmfenkf.analysis.rotation import draw_rotations, rotate
from jaxmfenkf.analysis.solve import Evidence
from jaxmfenkf.analysis.updates import UPDATES
from jaxmfenkf.analysis.variate import Variate, interleave
from jaxmfenkf.core.numerics import Ensemble, member_mean
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.models.base import Model
from jaxmfenkf.observations.angles import unwrapped
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.observations.screening import screen


def network_of(filter: Options, setting: Setting, observation: Observation) -> Network:
    grid = setting.model.grid
    return survey(observation, grid, filter.hierarchy, filter.localizer(grid, observation), setting.snapshots)


def analyse(
    filter: Options, state: FilterState, model: Model, observation: Observation, network: Network, key: PRNGKeyArray
) -> tuple[FilterState, StepInfo]:
    """Inflate, predict, screen, gain, update, re-centre, constrain, report."""
    levels, update, on_total = filter.hierarchy, UPDATES[filter.update], filter.on_total
    grid, grids = model.grid, [model.grid, *(level.model.grid for level in levels)]
    noise_key, rotation_key = jax.random.split(key)
    active = observation.present.any()
    moves = active | (not filter.coasts)  # Otherwise this is a pure forecast, and the principal ensemble stays put.

    inflation = filter.inflator(state.log_inflation, active)
    forecasts = [unwrapped(state.ensemble, observation.angles), *state.parts[1:]]
    parts = constrain(inflation.before(forecasts), grids)
    variate = filter.variate.weighed(forecasts)
    perturbations, error_scale = variate.perturbations(*filter.perturbation_rule)
    forecast_mean = jnp.where(moves, variate.total_mean(parts), member_mean(forecasts[0]))

    prediction = predict(variate, parts, observation, grid, network.bases)
    noise = Noise.of(observation)._replace(used=prediction.usable)
    prior = filter.prior(variate, prediction.seen, network, noise.scaled(error_scale))
    if filter.outlier_threshold is not None:
        noise = screen(noise, prediction.innovation, prior.variances(), filter.outlier_threshold)
        prior = filter.prior(variate, prediction.seen, network, noise.scaled(error_scale))

    gain = gain_of(prior, update.square_root, model, filter.localizer(grid, observation), prediction.values)
    deviations = update.deviations(prediction.seen, noise, perturbations, noise_key)
    increments = increments_of(variate, gain, parts, prediction.mean_innovations(on_total), deviations, network.climate)
    mean = forecast_mean + increments.shifts[0]

    ensembles = inflation.after(recentre(levels, parts[::2], increments, mean, on_total), parts[::2])
    if filter.outlier_threshold is not None:
        ensembles = inflation.held(ensembles, forecasts[::2], jnp.any(prediction.usable & ~noise.used))
    rotations = draw_rotations(ensembles, active, rotation_key) if filter.rotate else []
    ensembles = filter.redrawn(variate, rein_in(variate, rotate(ensembles, rotations)))
    ensembles[0] = jnp.where(moves, ensembles[0], forecasts[0])
    ensembles, mean = constrain_analysis(ensembles, mean, grids)
    parts_after = constrain(interleave(ensembles, controls_of(levels, ensembles, on_total)), grids)

    past, smoothed = state.past, mean
    if filter.lag:
        past = past.updated(variate, gain, prediction.innovation, deviations, rotations)
        past, smoothed = past.followed_by(variate, parts_after, mean), past.means[0].reshape(mean.shape)
    evidence = gain.evidence(prediction.innovation)
    learned = _learn(filter, state, variate, parts, gain, prior, prediction.innovation, evidence)
    analysed = state.with_parts(parts_after).remembering(*learned, past)

    variance = variate.variance(parts_after).reshape(mean.shape)
    if filter.calibrate:
        variance *= calibration.factor(analysed.calibration) * prior.variance_over_ensembles()
    estimates = Estimates(mean, variance, grid.constrain(forecast_mean), grid.constrain(smoothed))
    info = report(estimates, prediction, prior, noise, observation, grid, evidence, inflation.typical, state.ensemble)
    return analysed, info


def _learn(
    filter: Options,
    state: FilterState,
    variate: Variate,
    parts: Sequence[Ensemble],
    gain: Gain,
    prior: Prior,
    innovation: Float[Array, " count"],
    evidence: Evidence,
) -> tuple[Float[Array, "..."], Float[Array, "2"]]:
    """The adaptive inflation and the calibration, after this cycle's innovations."""
    log_inflation = state.log_inflation
    if filter.adaptive == "local":
        log_inflation = adapt_locally(log_inflation, gain, prior, innovation, variate.state_rows(parts))
    elif filter.adaptive:
        log_inflation = adapt(log_inflation, evidence)
    return log_inflation, calibration.update(state.calibration, evidence) if filter.calibrate else state.calibration
