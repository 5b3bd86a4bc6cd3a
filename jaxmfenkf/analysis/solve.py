"""The small linear algebra at the heart of every analysis, on whitened observations."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.core.linalg import Square, matrix_functions, whitener
from jaxmfenkf.core.numerics import matmul


class Innovations(NamedTuple):
    """Rows in observation space that a gain is applied to.

    The first `means` rows move means. The others move anomalies.
    """

    rows: Float[Array, "rows count"]
    means: int


class Evidence(NamedTuple):
    """What an innovation d says about the forecast covariance C, when R = I.

    Attributes:
        deviance: dᵀ(I + C)⁻¹d + log det(I + C).
        score, information: the slope and expected curvature of the log-likelihood in the logarithm of C's scale.
    """

    deviance: Scalar
    score: Scalar
    information: Scalar


class System(NamedTuple):
    """I + C, factorized once for all that is solved with it.

    Attributes:
        covariance: C, without its negative directions.
        factor: the whitener of I + C, unless there are `gains`.
        gains: for means and for anomalies, if they take an eigendecomposition.
    """

    covariance: Square
    factor: Square | None
    gains: tuple[Square, Square] | None

    @classmethod
    def of(cls, covariance: Square, *, square_root: bool, indefinite: bool = False) -> "System":
        """
        Args:
            square_root: anomalies take the reduced gain of Andrews (1968), which yields the Kalman covariance
                without perturbations.
            indefinite: C may have negative directions. They get no gain.
        """
        if indefinite:
            functions = (_positive_part, _full_gain_if_kept, _reduced_gain_if_kept)
            positive, full, reduced = matrix_functions(functions, covariance)
            return cls(positive, None, (full, reduced if square_root else full))
        if square_root:
            full, reduced = matrix_functions((_full_gain, _reduced_gain), covariance)
            return cls(covariance, None, (full, reduced))
        return cls(covariance, _whitener(covariance), None)

    def divide(self, innovations: Innovations) -> Float[Array, "rows size"]:
        """rows · (I + C)⁻¹, or the square-root form."""
        rows, means = innovations
        if self.gains is None:
            return _solve(self.whitener(), rows)
        return jnp.concatenate([matmul(rows[:means], self.gains[0]), matmul(rows[means:], self.gains[1])])

    def whitener(self) -> Square:
        return _whitener(self.covariance) if self.factor is None else self.factor

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        factor = self.whitener()
        solved = _solve(factor, innovation)
        explained = jnp.sum(solved * matmul(self.covariance, solved))
        return _evidence(factor, self.covariance, jnp.sum(innovation * solved), explained)


class EnsembleSystem(NamedTuple):
    """For C = observedᵀ · observed, solved in ensemble or in observation space, whichever is smaller."""

    observed: Float[Array, "members count"]
    system: System

    @classmethod
    def of(cls, observed: Float[Array, "members count"], *, square_root: bool) -> "EnsembleSystem":
        rows = observed if len(observed) <= observed.shape[1] else observed.T
        return cls(observed, System.of(matmul(rows, rows.T), square_root=square_root))

    @property
    def in_ensemble_space(self) -> bool:
        return len(self.system.covariance) == len(self.observed)

    def weights(self, innovations: Innovations) -> Float[Array, "rows members"]:
        """On the rows of G."""
        if self.in_ensemble_space:
            return self.system.divide(innovations._replace(rows=matmul(innovations.rows, self.observed.T)))
        return matmul(self.system.divide(innovations), self.observed.T)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        if not self.in_ensemble_space:
            return self.system.evidence(innovation)
        factor, seen = self.system.whitener(), matmul(self.observed, innovation)
        weights = _solve(factor, seen)
        distance = jnp.sum(innovation**2) - jnp.sum(seen * weights)
        return _evidence(factor, self.system.covariance, distance, jnp.sum(weights**2))


def _floor(covariance: Square) -> Scalar:
    """Slightly above 1: rounding in a huge, singular C must not cost I + C its definiteness."""
    return 1 + jnp.finfo(covariance.dtype).eps * jnp.sum(jnp.diagonal(covariance))


def _whitener(covariance: Square) -> Square:
    return whitener(covariance + _floor(covariance) * jnp.eye(len(covariance), dtype=covariance.dtype))


def _solve(factor: Square, rows: Array) -> Array:
    return matmul(matmul(rows, factor.T), factor)


def _evidence(factor: Square, covariance: Square, distance: Scalar, explained: Scalar) -> Evidence:
    influence = jnp.eye(len(factor), dtype=factor.dtype) - _floor(covariance) * matmul(factor.T, factor)
    deviance = distance - 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
    return Evidence(deviance, (explained - jnp.sum(jnp.diagonal(influence))) / 2, jnp.sum(influence**2) / 2)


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
