"""Changes to an ensemble's anomalies that leave its mean alone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.draws import standard_normal
from jaxmfenkf.filters.state import Ensemble
from jaxmfenkf.linalg import qr
from jaxmfenkf.numerics import anomalies, matmul, safe_sqrt

_PRIOR_VARIANCE = 0.004
_LARGEST_STEP = 0.02
_LARGEST_FACTOR = 1.5


def inflate(ensemble: Ensemble, factor: ArrayLike) -> Ensemble:
    """Scale the anomalies by `factor`; the covariance grows by its square."""
    return ensemble + (factor - 1) * anomalies(ensemble)  # exact at factor 1


def relax_to_prior_spread(analysis: Ensemble, forecast: Ensemble, fraction: Scalar) -> Ensemble:
    """Give each variable back `fraction` of the spread that the analysis took (Whitaker and Hamill 2012)."""
    before, after = (safe_sqrt(jnp.var(x, axis=0, keepdims=True)) for x in (forecast, analysis))
    return inflate(analysis, 1 + fraction * (before - after) / jnp.where(after > 0, after, 1))


def random_rotation(key: PRNGKeyArray, members: int, dtype: np.dtype) -> Float[Array, "members members"]:
    """A uniformly random orthogonal mixing of members that keeps their mean and covariance."""
    q, r = qr(standard_normal(key, (members - 1, members - 1), dtype))
    centred = np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:].astype(dtype)
    return 1 / members + matmul(matmul(centred, q * jnp.sign(jnp.diagonal(r))[None]), centred.T)


def adapt(log_factor: Scalar, score: Scalar, information: Scalar) -> Scalar:
    """One Bayesian update of the logarithm of an inflation factor, in the manner of Anderson (2007).

    `score` and `information` are the slope and expected curvature of the innovations' log-likelihood with
    respect to the logarithm of the forecast variance.
    """
    step = _PRIOR_VARIANCE * score / (1 + _PRIOR_VARIANCE * information) / 2
    return jnp.clip(log_factor + jnp.clip(step, -_LARGEST_STEP, _LARGEST_STEP), 0, float(np.log(_LARGEST_FACTOR)))
