"""The one analysis that serves every filter. With no levels it is the EnKF's."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmfenkf.analysis import calibration
from jaxmfenkf.analysis.centring import controls_of, recentre
from jaxmfenkf.analysis.gains.choice import gain_of
from jaxmfenkf.analysis.increments import increments_of
from jaxmfenkf.analysis.inflation import adapt
from jaxmfenkf.analysis.network import Network, survey
from jaxmfenkf.analysis.prediction import predict
from jaxmfenkf.analysis.report import Estimates, StepInfo, report
from jaxmfenkf.analysis.rotation import draw_rotations, rotate
from jaxmfenkf.analysis.updates import UPDATES
from jaxmfenkf.analysis.variate import interleave
from jaxmfenkf.core.numerics import member_mean
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.models.base import Model
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.observations.screening import screen


def network_of(filter: Options, setting: Setting, observation: Observation) -> Network:
    return survey(observation, setting.model.grid, filter.hierarchy, filter.localizer, setting.snapshots)


def analyse(
    filter: Options, state: FilterState, model: Model, observation: Observation, network: Network, key: PRNGKeyArray
) -> tuple[FilterState, StepInfo]:
    """Inflate, predict, screen, gain, update, re-centre, constrain, report."""
    variate, levels, update, on_total = filter.variate, filter.hierarchy, UPDATES[filter.update], filter.on_total
    noise_key, rotation_key = jax.random.split(key)
    noise, (sizes, error_scale) = Noise.of(observation), variate.perturbation_sizes(*filter.perturbation_rule)
    active = noise.used.any()  # Otherwise this is a pure forecast, and the principal ensemble stays put.

    inflation = filter.inflator(state.log_inflation, active)
    parts = inflation.before(state.parts)
    forecast_mean = jnp.where(active, variate.total_mean(parts), member_mean(state.ensemble))

    prediction = predict(variate, parts, observation, model.grid, network.bases)
    prior = filter.prior(prediction.seen, network, noise.scaled(error_scale))
    if filter.outlier_threshold is not None:
        noise = screen(noise, prediction.innovation, prior.variances(), filter.outlier_threshold)
        prior = filter.prior(prediction.seen, network, noise.scaled(error_scale))
    gain = gain_of(prior, update.square_root, model, filter.localizer)

    deviations = update.deviations(prediction.seen, noise, sizes, noise_key)
    increments = increments_of(variate, gain, parts, prediction.mean_innovations(on_total), deviations)
    mean = forecast_mean + increments.shifts[0]

    rotations = draw_rotations(parts[::2], active, rotation_key) if filter.rotate else []
    ensembles = rotate(inflation.after(recentre(levels, parts[::2], increments, mean, on_total), parts[::2]), rotations)
    ensembles[0] = jnp.where(active, ensembles[0], state.ensemble)
    analysed = state.with_parts(interleave(ensembles, controls_of(levels, ensembles, on_total)))

    past, smoothed = state.past, mean
    if filter.lag:
        past = past.updated(variate, gain, prediction.innovation, deviations, rotations)
        past, smoothed = past.followed_by(variate, analysed.parts, mean), past.means[0].reshape(mean.shape)

    evidence = gain.system.evidence(prior.noise.whiten(prediction.innovation[None])[0])
    log_inflation = adapt(state.log_inflation, evidence) if filter.adaptive else state.log_inflation
    analysed = analysed.remembering(log_inflation, calibration.update(state.calibration, evidence), past)
    variance = variate.variance(analysed.parts).reshape(mean.shape)
    if filter.calibrate:
        variance *= calibration.factor(analysed.calibration) * prior.variance_over_ensembles()
    estimates = Estimates(mean, variance, forecast_mean, smoothed)
    factor = inflation.factors[0]
    return analysed, report(estimates, prediction, prior, noise, observation.present, evidence, factor, state.ensemble)
