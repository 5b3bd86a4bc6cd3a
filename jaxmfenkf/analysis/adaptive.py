"""Learning from the innovations: the inflation (Anderson 2007 and 2009), and the true size of the error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.analysis.gains.base import Gain, Rows
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence
from jaxmfenkf.core.numerics import matmul, ratio_or, safe_sqrt, unit_columns


class _Learning(NamedTuple):
    """How uncertain the logarithm of a factor is taken to be, and how far it may move in one cycle."""

    variance: float
    largest_step: float


_GLOBAL = _Learning(variance=0.004, largest_step=0.02)
# One variable hears from few observations, so it must be quicker to learn, and it forgets their noise.
_LOCAL = _Learning(variance=0.05, largest_step=0.05)
_FADING = 0.005
_LARGEST_FACTOR = 1.5

# Recovery. Chosen on Kolmogorov flow, whose error changes little within a factor of two of its step or its fading.
_RECOVERY_STEP = 0.015
_RECOVERY_FADING = 0.1
_LARGEST_RECOVERY = 1.2
# The forecast's errors are correlated, so however many values there are, their variance is uncertain by this share.
_SHARED_ERROR = 0.25

_CALIBRATION_CYCLES = 100
_PRIOR_INFORMATION = 10


def _stepped(log_factor: Array, score: Array, information: Array, learning: _Learning) -> Array:
    """One Bayesian update. The evidence is on the variance, so a factor on the anomalies takes half the step."""
    step = learning.variance * score / (1 + learning.variance * information) / 2
    step = jnp.clip(step, -learning.largest_step, learning.largest_step)
    return jnp.clip(log_factor + step, 0, math.log(_LARGEST_FACTOR))


def adapt(log_factor: Scalar, evidence: Evidence) -> Scalar:
    return _stepped(log_factor, evidence.score, evidence.information, _GLOBAL)


def marginal_evidence(prior: Prior, innovation: Float[Array, " count"]) -> Float[Array, "2 count"]:
    """The score and the information of `Evidence`, of each observation taken alone."""
    variances = prior.relative_variances()
    gains = variances / (1 + variances)
    surprise = prior.noise.standardize(innovation[None])[0] ** 2 / (1 + variances)
    return jnp.stack([gains * (surprise - 1), gains**2]) / 2


def recover(log_factor: Scalar, prior: Prior, innovation: Float[Array, " count"]) -> Scalar:
    """A fading cumulative sum (Page 1954) of the innovations' excess, beyond one standard deviation.

    It stays near 0 while the filter holds the state, and rises within a few cycles once it does not. So the fixed
    inflation need not be large enough for the start of a run, or for its worst spell.
    """
    variances = prior.relative_variances()
    expected = jnp.where(prior.noise.used, 1 + variances, 0)
    excess = jnp.sum(prior.noise.standardize(innovation[None])[0] ** 2 - expected)
    usual_excess = safe_sqrt(2 * jnp.sum(expected**2) + (_SHARED_ERROR * variances.sum()) ** 2)

    surprise = ratio_or(0, excess, usual_excess)
    stepped = (1 - _RECOVERY_FADING) * log_factor + _RECOVERY_STEP * (surprise - 1)
    return jnp.where(prior.noise.used.any(), jnp.clip(stepped, 0, math.log(_LARGEST_RECOVERY)), log_factor)


def adapt_locally(
    log_factors: Float[Array, "..."], gain: Gain, innovation: Float[Array, " count"], rows: Rows
) -> Float[Array, "..."]:
    """Each variable weighs the observations by its taper to them, and by its squared correlation with them.

    An observed variable's factor fades toward the mean factor of those observed, and any other's toward 1.
    """

    def sums(evidence: Array, observed: Array, pick: Callable[[Array], Array], taper: Array, rows: Array) -> Array:
        weights = taper * matmul(pick(observed).T, rows) ** 2
        evidence = pick(evidence)
        is_informative = (evidence[1:] > 0).astype(evidence.dtype)
        # At this power, correlations by chance add up to nothing.
        how_observed = matmul(is_informative, weights**4)
        return jnp.concatenate([matmul(evidence, weights), how_observed])

    prior = gain.prior
    bound_sums = Partial(sums, marginal_evidence(prior, innovation), unit_columns(prior.observed))
    score, information, how_observed = gain.visit(bound_sums, unit_columns(rows)).reshape(3, *log_factors.shape)

    how_observed = jnp.minimum(how_observed, 1)
    usual = jnp.sum(how_observed * log_factors) / jnp.maximum(jnp.sum(how_observed), 1)
    faded = log_factors + _FADING * (how_observed * usual - log_factors)
    return _stepped(faded, score, information, _LOCAL)


def calibrated(sums: Float[Array, "2"], evidence: Evidence) -> Float[Array, "2"]:
    """Fading sums of score and information. The weight keeps the first, very uncertain cycles from dominating."""
    weight = 1 / (1 + evidence.information)
    return (1 - 1 / _CALIBRATION_CYCLES) * sums + weight * jnp.stack([evidence.score, evidence.information])


def calibration_factor(sums: Float[Array, "2"]) -> Scalar:
    """One Fisher scoring step on the scale of the variance, from 1."""
    score, information = sums
    return jnp.maximum(1 + score / (information + _PRIOR_INFORMATION), 0.25)
