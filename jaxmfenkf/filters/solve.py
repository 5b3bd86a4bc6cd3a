"""The small linear algebra at the heart of every analysis, on whitened observations."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.linalg import Square, matrix_function, whitener
from jaxmfenkf.numerics import matmul


class Innovations(NamedTuple):
    """Rows in observation space that a gain is applied to.

    The first `means` rows move means and take the Kalman gain. The others move anomalies. With `square_root`
    they take the reduced gain of Andrews (1968), which yields the Kalman covariance without perturbations.
    """

    rows: Float[Array, "rows count"]
    means: int
    square_root: bool


class Evidence(NamedTuple):
    """What an innovation d says about the forecast covariance C, when R = I.

    Attributes:
        deviance: dᵀ(I + C)⁻¹d + log det(I + C).
        score, information: the slope and expected curvature of the log-likelihood in the logarithm of C's scale.
    """

    deviance: Scalar
    score: Scalar
    information: Scalar


def _whitener(covariance: Square) -> Square:
    """Of I + C."""
    # Rounding in a huge, singular C must not cost I + C its definiteness.
    floor = 1 + jnp.finfo(covariance.dtype).eps * jnp.trace(covariance)
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    return whitener(covariance + floor * identity)


def _solve(factor: Square, rows: Array) -> Array:
    return matmul(matmul(rows, factor.T), factor)


def _kept(values: Array) -> Array:
    return values > 8 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()


def _full_gain(values: Array) -> Array:
    return 1 / (1 + jnp.maximum(values, 0))


def _reduced_gain(values: Array) -> Array:
    grown = 1 + jnp.where(values > -0.5, values, -0.5)
    return 1 / (grown + jnp.sqrt(grown))


def _full_gain_if_kept(values: Array) -> Array:
    return jnp.where(_kept(values), _full_gain(values), 0)


def _reduced_gain_if_kept(values: Array) -> Array:
    return jnp.where(_kept(values), _reduced_gain(values), 0)


def _positive_part(values: Array) -> Array:
    return jnp.where(_kept(values), values, 0)


def divide(innovations: Innovations, covariance: Square, indefinite: bool = False) -> Float[Array, "rows size"]:
    """rows · (I + C)⁻¹, or the square-root form. If C is `indefinite`, its negative directions get no gain."""
    rows, means, square_root = innovations
    plain = rows[:means] if square_root else rows
    if indefinite:
        plain = matmul(plain, matrix_function(_full_gain_if_kept, covariance))
    else:
        plain = _solve(_whitener(covariance), plain)
    if not square_root:
        return plain
    reduced = matrix_function(_reduced_gain_if_kept if indefinite else _reduced_gain, covariance)
    return jnp.concatenate([plain, matmul(rows[means:], reduced)])


def ensemble_weights(innovations: Innovations, observed: Float[Array, "members count"]) -> Float[Array, "rows members"]:
    """Weights on the rows of G, solved in ensemble or in observation space, whichever is smaller."""
    if len(observed) <= observed.shape[1]:
        return divide(innovations._replace(rows=matmul(innovations.rows, observed.T)), matmul(observed, observed.T))
    return matmul(divide(innovations, matmul(observed.T, observed)), observed.T)


def evidence(innovation: Float[Array, " count"], covariance: Square, indefinite: bool = False) -> Evidence:
    if indefinite:
        covariance = matrix_function(_positive_part, covariance)
    factor = _whitener(covariance)
    solved = _solve(factor, innovation)
    return _evidence(factor, covariance, jnp.sum(innovation * solved), jnp.sum(solved * matmul(covariance, solved)))


def ensemble_evidence(innovation: Float[Array, " count"], observed: Float[Array, "members count"]) -> Evidence:
    if len(observed) > observed.shape[1]:
        return evidence(innovation, matmul(observed.T, observed))
    gram, seen = matmul(observed, observed.T), matmul(observed, innovation)
    factor = _whitener(gram)
    weights = _solve(factor, seen)
    return _evidence(factor, gram, jnp.sum(innovation**2) - jnp.sum(seen * weights), jnp.sum(weights**2))


def _evidence(factor: Square, covariance: Square, distance: Scalar, explained: Scalar) -> Evidence:
    influence = _solve(factor, covariance)
    deviance = distance - 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
    return Evidence(deviance, (explained - jnp.trace(influence)) / 2, jnp.sum(influence**2) / 2)
