"""Linear control variates (section 2 of Popov, Mou, Sandu and Iliescu 2021).

The principal variate χ has n components. Its control υ̂ has r and is correlated with it. The ancillary υ has
the control's mean and is independent of both. The total variate is ζ = χ − S(υ̂ − υ), for a gain S of shape
(n, r). Ensembles have one member per row.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import matmul, scaled_anomalies

__all__ = ["ensemble_gain", "optimal_gain", "telescopic_moments", "total_moments", "total_variate"]

Gain = Float[Array, "n r"]
Moments = tuple[Float[Array, " n"], Float[Array, "rows n"]]


def total_variate(
    principal: Float[Array, "... n"], control: Float[Array, "... r"], ancillary: Float[Array, "... r"], gain: Gain
) -> Float[Array, "... n"]:
    """Samples of ζ (equation 2.6). `ancillary` is as many samples, or the control's known mean.

    Args:
        principal, control, ancillary: (..., n), (..., r) and (..., r).
        gain: (n, r).
    """
    return principal - matmul(control - jnp.broadcast_to(ancillary, control.shape), gain.T)


def optimal_gain(
    cross_covariance: Float[Array, "n r"],
    control_covariance: Float[Array, "r r"],
    ancillary_covariance: Float[Array, "r r"] | None = None,
) -> Gain:
    """The S that minimizes the covariance of ζ (equation 2.7). With no ancillary the control's mean is known (2.5).

    Args:
        cross_covariance: (n, r), of the principal with the control.
        control_covariance, ancillary_covariance: (r, r).
    """
    total = control_covariance if ancillary_covariance is None else control_covariance + ancillary_covariance
    return matmul(cross_covariance, jnp.linalg.pinv(total, hermitian=True))


def ensemble_gain(
    principal: Float[Array, "members n"],
    control: Float[Array, "members r"],
    ancillary: Float[Array, "others r"] | None = None,
    *,
    ancillary_covariance: Float[Array, "r r"] | None = None,
) -> Gain:
    """The optimal gain from sample covariances (equations 2.15 and 2.16).

    Directions that the ensembles do not span get no gain.

    Args:
        principal, control: (members, n) and (members, r), in pairs.
        ancillary, ancillary_covariance: (others, r), or its (r, r) covariance if that is known.
    """
    if ancillary is not None and ancillary_covariance is not None:
        raise InputError("Give an ancillary ensemble or its exact covariance, not both.")
    if ancillary is not None:
        ancillary_covariance = _covariance(ancillary, ancillary)
    return optimal_gain(_covariance(principal, control), _covariance(control, control), ancillary_covariance)


def total_moments(
    principal: Float[Array, "members n"],
    control: Float[Array, "members r"],
    ancillary: Float[Array, "others r"],
    gain: Gain,
) -> Moments:
    """The ensemble estimate of ζ's mean, and rows G for which GᵀG is its covariance (equation 2.14).

    Args:
        principal, control, ancillary: (members, n), (members, r) and (others, r).
        gain: (n, r).
    """
    return telescopic_moments(principal, [control], [ancillary], [gain])


def telescopic_moments(
    principal: Float[Array, "members n"],
    controls: Sequence[Array],
    ancillaries: Sequence[Array],
    gains: Sequence[Array],
) -> Moments:
    """`total_moments` for ζ = χ − Σ S₁⋯S_ℓ (υ̂_ℓ − υ_ℓ) (equation 2.11).

    Each control is paired with the ensemble above.

    Args:
        principal: (members, n).
        controls, ancillaries, gains: one of each for every level, as for `total_moments`.
    """
    blocks, gain = [principal], None
    for depth, (control, ancillary, step) in enumerate(zip(controls, ancillaries, gains, strict=True)):
        if len(control) != len(blocks[-1]):
            raise InputError(f"Control {depth} has {len(control)} members; the ensemble above has {len(blocks[-1])}.")
        gain = step if gain is None else matmul(gain, step)
        blocks[-1:] = [blocks[-1] - matmul(control, gain.T), matmul(ancillary, gain.T)]
    mean = jnp.sum(jnp.stack([block.mean(axis=0) for block in blocks]), axis=0)
    return mean, jnp.concatenate([scaled_anomalies(block) for block in blocks])


def _covariance(a: Float[Array, "members a"], b: Float[Array, "members b"]) -> Float[Array, "a b"]:
    return matmul(scaled_anomalies(a).T, scaled_anomalies(b))
