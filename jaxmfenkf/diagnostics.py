"""Scores of an ensemble against the truth, and the cost model. Equations are those of Popov et al. (2021)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from jaxmfenkf.core.numerics import einsum, flatten, member_sum, safe_sqrt, scaled_anomalies

__all__ = [
    "break_even_cost",
    "crps",
    "effective_members",
    "kl_from_uniform",
    "multifidelity_cost",
    "rank_histogram",
    "rmse",
    "spread",
]


def rmse(estimate: Float[Array, "..."], truth: Float[Array, "..."]) -> Scalar:
    """The root of the mean square error over all entries.

    Args:
        estimate, truth: of one shape.
    """
    return safe_sqrt(jnp.mean((estimate - truth) ** 2))


def spread(ensemble: Float[Array, "members ..."]) -> Scalar:
    """The root of the mean ensemble variance.

    Args:
        ensemble: (members, ...).
    """
    return safe_sqrt(member_sum(flatten(scaled_anomalies(ensemble)) ** 2).mean())


def crps(ensemble: Float[Array, "members ..."], truth: Float[Array, "..."]) -> Float[Array, "..."]:
    """The continuous ranked probability score of each variable: E|X − y| − ½ E|X − X′|.

    Args:
        ensemble, truth: (members, ...) and (...).
    """
    distance = jnp.mean(jnp.abs(ensemble - truth[None]), axis=0)
    members = len(ensemble)
    weights = (2 * jnp.arange(members, dtype=ensemble.dtype) + 1 - members) / members**2
    return distance - einsum("m,m...->...", weights, jnp.sort(ensemble, axis=0))


def rank_histogram(
    ensemble: Float[Array, "members ..."],
    truth: Float[Array, "..."],
    where: Bool[Array, "..."] | None = None,
    *,
    offset: ArrayLike = 0,
) -> Int[Array, " members+1"]:
    """How often 0, 1, ..., all of the members lie below the truth, over the variables `where` is true.

    A truth that equals some members, as at a bound, takes each of the tied ranks equally often along the variables.
    `offset` says where in that turn to start. A variable with NaN is left out.

    Args:
        ensemble, truth: (members, ...) and (...).
    """
    below, tied = (jnp.sum(x, axis=0, dtype=jnp.int32) for x in (ensemble < truth[None], ensemble == truth[None]))
    turns = jnp.arange(truth.size, dtype=jnp.uint32).reshape(truth.shape) + jnp.asarray(offset).astype(jnp.uint32)
    share = ((turns * jnp.uint32(0x9E3779B9)) >> 16).astype(jnp.float32) / 2**16  # multiples of the golden ratio
    ranks = below + jnp.floor(share * (tied + 1)).astype(jnp.int32)
    ranks = jnp.where(jnp.isnan(truth) | jnp.isnan(ensemble).any(axis=0), -1, ranks)
    ranks = ranks if where is None else jnp.where(where, ranks, -1)
    return jnp.sum(ranks.reshape(1, -1) == jnp.arange(len(ensemble) + 1, dtype=jnp.int32)[:, None], 1, jnp.int32)


def kl_from_uniform(counts: Int[ArrayLike, "... bins"]) -> Float[Array, "..."]:
    """Σ P log(P/Q) in nats, for a uniform P and the histogram Q (equation 6.1). An empty bin makes it infinite.

    Args:
        counts: (..., bins), one histogram or several.
    """
    counts = jnp.asarray(counts, float)
    return jnp.mean(jnp.log(counts.mean(axis=-1, keepdims=True) / counts), axis=-1)


def effective_members(
    members: int, ancillary_members: int, principal_variance: float, total_variance: float, ancillary_variance: float
) -> float:
    """M_X: the size of the EnKF whose mean has the MFEnKF's sampling error (equation 4.27).

    The variances are the traces of the covariances of X, of Z, and of the ancillary times the gain, SU.

    Args:
        principal_variance, total_variance, ancillary_variance: those three traces.
        members, ancillary_members: N_X and N_U.
    """
    error = total_variance / members + (1 / ancillary_members - 1 / members) * ancillary_variance
    return principal_variance / error


def multifidelity_cost(members: int, ancillary_members: int, relative_cost: float) -> float:
    """The cost of a forecast in runs of the full model, if a reduced run costs `relative_cost` of one (equation 2.17).

    Args:
        members, ancillary_members: N_X and N_U.
    """
    return members + (members + ancillary_members) * relative_cost


def break_even_cost(members: int, ancillary_members: int, effective_members: float) -> float:
    """The relative cost of a reduced run below which the MFEnKF is cheaper than the EnKF that it matches (4.28).

    Args:
        effective_members: of the EnKF that it matches.
        members, ancillary_members: N_X and N_U.
    """
    return (effective_members - members) / (members + ancillary_members)
