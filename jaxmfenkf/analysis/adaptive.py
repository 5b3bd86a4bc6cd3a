"""Learning from the innovations: the inflation (Anderson 2007 and 2009), and the true size of the error."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.analysis.gains.base import Gain, Rows
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence
from jaxmfenkf.core.numerics import matmul, unit_columns

_PRIOR_VARIANCE, _LARGEST_STEP, _LARGEST_FACTOR = 0.004, 0.02, 1.5
# One variable hears from few observations, so it must be quicker to learn, and it forgets their noise.
_LOCAL_VARIANCE, _LOCAL_STEP, _FADING = 0.05, 0.05, 0.005
_MEMORY = 100  # cycles
_PRIOR_INFORMATION = 10


def _stepped(log_factor: Array, score: Array, information: Array, variance: float, largest: float) -> Array:
    """One Bayesian update of the logarithm of a factor on the anomalies."""
    step = variance * score / (1 + variance * information) / 2
    return jnp.clip(log_factor + jnp.clip(step, -largest, largest), 0, math.log(_LARGEST_FACTOR))


def adapt(log_factor: Scalar, evidence: Evidence) -> Scalar:
    return _stepped(log_factor, evidence.score, evidence.information, _PRIOR_VARIANCE, _LARGEST_STEP)


def marginal_evidence(prior: Prior, innovation: Float[Array, " count"]) -> Float[Array, "2 count"]:
    """The score and the information of `Evidence`, of each observation taken alone."""
    variances = prior.relative_variances()
    share, surprise = variances / (1 + variances), prior.noise.standardize(innovation[None])[0] ** 2 / (1 + variances)
    return jnp.stack([share * (surprise - 1), share**2]) / 2


def adapt_locally(
    log_factors: Float[Array, "..."], gain: Gain, prior: Prior, innovation: Float[Array, " count"], rows: Rows
) -> Float[Array, "..."]:
    """Each variable weighs the observations by its taper to them, and by its squared correlation with them.

    An observed variable's factor fades toward the mean factor of those observed, and any other's toward 1.
    """

    def nearby(evidence: Array, observed: Array, pick: Callable[[Array], Array], taper: Array, rows: Array) -> Array:
        weights, own = taper * matmul(pick(observed).T, rows) ** 2, pick(evidence)
        # At this power, correlations by chance add up to nothing.
        return jnp.concatenate([matmul(own, weights), matmul((own[1:] > 0).astype(own.dtype), weights**4)])

    visit = Partial(nearby, marginal_evidence(prior, innovation), unit_columns(prior.observed))
    score, information, ties = gain.visit(visit, unit_columns(rows)).reshape(3, *log_factors.shape)
    ties = jnp.minimum(ties, 1)
    usual = jnp.sum(ties * log_factors) / jnp.maximum(jnp.sum(ties), 1)
    faded = log_factors + _FADING * (ties * usual - log_factors)
    return _stepped(faded, score, information, _LOCAL_VARIANCE, _LOCAL_STEP)


def calibrated(sums: Float[Array, "2"], evidence: Evidence) -> Float[Array, "2"]:
    """Fading sums of score and information. The weight keeps the first, very uncertain cycles from dominating."""
    weight = 1 / (1 + evidence.information)
    return (1 - 1 / _MEMORY) * sums + weight * jnp.stack([evidence.score, evidence.information])


def calibration_factor(sums: Float[Array, "2"]) -> Scalar:
    """One Fisher scoring step on the scale of the variance, from 1."""
    return jnp.maximum(1 + sums[0] / (sums[1] + _PRIOR_INFORMATION), 0.25)
