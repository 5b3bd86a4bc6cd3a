"""What one analysis reports."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxmfenkf.analysis.observing_system import Columns
from jaxmfenkf.analysis.solve import Innovations
from jaxmfenkf.analysis.update import Prepared
from jaxmfenkf.core.numerics import Ensemble, State, flatten, safe_sqrt
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.tile import Points
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.observations.records import Observation


class Feedback(NamedTuple):
    """For each observation: what the forecast expected and its spread, H of the analysis, and a `Status`."""

    forecast: Float[Array, "*cycles count"]
    spread: Float[Array, "*cycles count"]
    analysis: Float[Array, "*cycles count"]
    status: Int[Array, "*cycles count"]


class StepInfo(NamedTuple):
    """What `Filter.analyse` and `Filter.step` report of one analysis.

    Attributes:
        mean: the analysis, with the state's shape.
        variance: of its error, at each variable.
        forecast_mean: the estimate before the analysis.
        smoothed: the estimate for `lag` cycles ago, given the observations up to now.
        predicted: H of each forecast ensemble, (members, count): the principal, then each control and ancillary.
        misfit: Σ (innovation / error)² over the values used.
        expected_misfit: what the filter's own covariance expects that sum to be.
        log_likelihood: of the values used, given the forecast.
        used, missing, rejected: counts of the values. Those outside the domain, masked or withheld are `missing` too.
        inflation: the principal ensemble's factor, as a mean over the variables.
        failed_member: the first principal member whose forecast is not finite, or −1.
        undefined: of the rejected, those for which the operator failed on some member.
        blind: of the used, those at which the forecast has no spread, so that they changed nothing.
        feedback: for each value, its `forecast`, `spread`, `analysis` and `status`, each (count,).
        fell_back: with an emulator, whether it failed and static anomalies stood in.
        predicted_samples: (samples, count), on which the CRPS is scored. It is H of the principal forecast, or of the
            total ensemble where the principal is too small to have the filter's covariance.
        analysis_spread: at each value, if some were predicted outside the filter.
    """

    mean: State
    variance: State
    forecast_mean: State
    smoothed: State
    predicted: tuple[Float[Array, "members count"], ...]
    misfit: Scalar
    expected_misfit: Scalar
    log_likelihood: Scalar
    used: Int[Array, ""]
    missing: Int[Array, ""]
    rejected: Int[Array, ""]
    inflation: Scalar
    failed_member: Int[Array, ""]
    undefined: Int[Array, ""]
    blind: Int[Array, ""]
    feedback: Feedback
    fell_back: Bool[Array, ""] | None = None
    predicted_samples: Float[Array, "samples count"] | None = None
    analysis_spread: Float[Array, " count"] | None = None


class Estimates(NamedTuple):
    """The first fields of `StepInfo`."""

    mean: State
    variance: State
    forecast_mean: State
    smoothed: State


def report(
    prepared: Prepared,
    estimates: Estimates,
    observation: Observation,
    analysis: Float[Array, " count"],
    metric: Metric,
    inflation: Scalar,
    forecast: Ensemble,
) -> StepInfo:
    """`analysis` is H of the estimate, and `forecast` the principal ensemble as the model left it."""
    chex.assert_equal_shape(estimates)
    prediction = prepared.prediction
    noise = prepared.stated_noise
    prior = prepared.gain.prior
    present = observation.present
    analysis_spread = None
    if observation.external is not None:
        analysis_spread = _updated_spread(prepared, metric)
        analysis = jnp.where(observation.external.where, _updated_predictions(prepared, metric), analysis)

    variances = prior.variances()
    is_blind = variances <= (2 * jnp.finfo(variances.dtype).eps * prediction.expected) ** 2
    if prepared.unresolved is not None:
        variances += prepared.unresolved.variance
    used = noise.used.sum(dtype=jnp.int32)
    from_forecast = jnp.sum(jnp.where(noise.used, variances / noise.deviation**2, 0))
    is_finite = jnp.isfinite(flatten(forecast).sum(axis=1))
    status = jnp.where(present & ~noise.used, Status.OUTLIER, observation.status).astype(jnp.int8)
    return StepInfo(
        *estimates,
        predicted=tuple(prediction.raw.parts),
        misfit=jnp.sum(noise.standardize(prediction.innovation[None]) ** 2),
        expected_misfit=used.astype(from_forecast.dtype) + from_forecast,
        log_likelihood=-(prepared.evidence.deviance + prior.noise.log_determinant()) / 2,
        used=used,
        missing=jnp.sum(~present, dtype=jnp.int32),
        rejected=present.sum(dtype=jnp.int32) - used,
        inflation=inflation,
        failed_member=jnp.where(is_finite.all(), -1, jnp.argmin(is_finite)).astype(jnp.int32),
        undefined=jnp.sum(present & ~prediction.usable & is_finite.all(), dtype=jnp.int32),
        blind=jnp.sum(noise.used & is_blind, dtype=jnp.int32),
        feedback=Feedback(prediction.expected, safe_sqrt(variances), analysis, status),
        analysis_spread=analysis_spread,
    )


def _at_the_observations(
    prepared: Prepared, metric: Metric, innovations: Float[Array, "rows count"]
) -> Float[Array, "rows count"]:
    """HK times each of the innovations."""
    prior = prepared.gain.prior
    places = prior.observing.places
    positions = prepared.prediction.values[:, None] if places is None else places.positions
    gain = prepared.gain.on(no_model(Points(positions, metric)), Columns())
    as_means = Innovations(innovations, means=len(innovations))
    return gain.increments(as_means, prior.observed, prior.observing.observed_climate)


def _updated_predictions(prepared: Prepared, metric: Metric) -> Float[Array, " count"]:
    """A value that was predicted elsewhere is no function of the state. So it is updated as a variable is."""
    prediction = prepared.prediction
    return prediction.expected + _at_the_observations(prepared, metric, prediction.innovation[None])[0]


def _updated_spread(prepared: Prepared, metric: Metric) -> Float[Array, " count"]:
    """Of such values: the root of the diagonal of (I − HK)HPHᵀ."""
    prior = prepared.gain.prior
    rows = prior.observed
    weighted = prior.weighted
    climate = prior.observing.observed_climate
    if prior.blend.climate is not None and climate is not None:
        rows = jnp.concatenate([rows, climate])
        weighted = jnp.concatenate([weighted, prior.blend.climate * climate])
    left = rows - _at_the_observations(prepared, metric, jnp.where(prior.noise.used[None], rows, 0))
    return safe_sqrt(jnp.maximum(jnp.sum(weighted * left, axis=0), 0))
