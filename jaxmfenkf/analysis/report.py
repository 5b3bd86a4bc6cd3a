"""What one analysis reports."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxmfenkf.analysis.prediction import Prediction
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence
from jaxmfenkf.core.numerics import Ensemble, flatten, safe_sqrt
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation


class Feedback(NamedTuple):
    """For each observation: what the forecast expected and its spread, H of the analysis, and a `Status`."""

    forecast: Float[Array, "*cycles count"]
    spread: Float[Array, "*cycles count"]
    analysis: Float[Array, "*cycles count"]
    status: Int[Array, "*cycles count"]

    @property
    def fate(self) -> Int[Array, "*cycles count"]:
        """An earlier name of `status`."""
        return self.status


class StepInfo(NamedTuple):
    """What `Filter.analyse` and `Filter.step` report of one analysis.

    Attributes:
        mean, variance: the analysis, and the variance of its error at each variable.
        forecast_mean: the estimate before the analysis.
        smoothed: the estimate for `lag` cycles ago, given the observations up to now.
        predicted: H of the forecast ensembles: the principal, then each level's control and ancillary.
        misfit: Σ (innovation / error)² over the values used.
        expected_misfit: what the filter's own covariance expects that sum to be.
        used, missing, rejected: counts of the values. Those outside the domain, masked or withheld are `missing` too.
        undefined: of the rejected, those for which the operator failed on some member.
        blind: of the used, those at which the forecast has no spread, so that they changed nothing.
        failed_member: the first principal member whose forecast is not finite, or −1.
        feedback: for each value, its `forecast`, `spread`, `analysis` and `status`.
        fell_back: with an emulator, whether it failed and static anomalies stood in.
    """

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    forecast_mean: Float[Array, "..."]
    smoothed: Float[Array, "..."]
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

    @property
    def ledger(self) -> Feedback:
        """An earlier name of `feedback`."""
        return self.feedback


class Estimates(NamedTuple):
    """The first fields of `StepInfo`."""

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    forecast_mean: Float[Array, "..."]
    smoothed: Float[Array, "..."]


def report(
    estimates: Estimates,
    prediction: Prediction,
    prior: Prior,
    noise: Noise,
    observation: Observation,
    analysis: Float[Array, " count"],
    evidence: Evidence,
    inflation: Scalar,
    forecast: Ensemble,
) -> StepInfo:
    chex.assert_equal_shape(estimates)
    present, variances = observation.present, prior.variances()
    misfit = jnp.sum(noise.standardize(prediction.innovation[None]) ** 2)
    excess = jnp.sum(jnp.where(noise.used, variances / noise.deviation**2, 0))
    used = noise.used.sum(dtype=jnp.int32)
    finite = jnp.isfinite(flatten(forecast).sum(axis=1))
    rounding = (2 * jnp.finfo(misfit.dtype).eps * prediction.expected) ** 2
    status = jnp.where(present & ~noise.used, Status.OUTLIER, observation.status).astype(jnp.int8)
    return StepInfo(
        *estimates,
        predicted=tuple(prediction.raw.parts),
        misfit=misfit,
        expected_misfit=used.astype(misfit.dtype) + excess,
        log_likelihood=-(evidence.deviance + prior.noise.log_determinant()) / 2,
        used=used,
        missing=jnp.sum(~present, dtype=jnp.int32),
        rejected=present.sum(dtype=jnp.int32) - used,
        inflation=inflation,
        failed_member=jnp.where(finite.all(), -1, jnp.argmin(finite)).astype(jnp.int32),
        undefined=jnp.sum(present & ~prediction.usable & finite.all(), dtype=jnp.int32),
        blind=jnp.sum(noise.used & (variances <= rounding), dtype=jnp.int32),
        feedback=Feedback(prediction.expected, safe_sqrt(variances), analysis, status),
    )
