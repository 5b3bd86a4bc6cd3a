"""Quadratic dynamics: the form that Galerkin projection and operator inference give."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxmfenkf.errors import InputError
from jaxmfenkf.grids import Grid
from jaxmfenkf.integrators import RK4, Integrator
from jaxmfenkf.models.base import Model
from jaxmfenkf.numerics import as_leaf, cast, einsum, matmul

Coefficients = Float[Array, "... rank"]


class Quadratic(Model):
    """ȧ_i = constant_i + Σ linear_im a_m + Σ quadratic_imn a_m a_n.

    Args:
        integrator: by default RK4, with steps chosen from a bound on the Jacobian.
        size_limit: a state whose norm is above this has blown up. Its forecast is NaN, at once.
    """

    constant: Float[Array, " rank"]
    linear: Float[Array, "rank rank"]
    pairs: Float[Array, "rank pairs"]
    jacobian_gram: Float[Array, "rank+1 rank+1"]
    size_limit: Scalar
    integrator: Integrator

    def __init__(
        self,
        constant: ArrayLike,
        linear: ArrayLike,
        quadratic: ArrayLike,
        *,
        integrator: Integrator | None = None,
        size_limit: float = np.inf,
    ):
        self.constant, self.linear, tensor = as_leaf(constant), as_leaf(linear), np.asarray(quadratic, float)
        rank = len(self.constant)
        if self.linear.shape != (rank, rank) or tensor.shape != (rank, rank, rank):
            raise InputError(
                f"With {rank} constants, `linear` must have shape {(rank, rank)} and `quadratic` "
                f"{(rank, rank, rank)}, not {self.linear.shape} and {tensor.shape}."
            )
        # The tensor's symmetry halves the work: each unordered pair of coefficients is kept once.
        doubled = tensor + tensor.transpose(0, 2, 1)
        first, second = np.triu_indices(rank)
        self.pairs = as_leaf(doubled[:, first, second] * np.where(first == second, 0.5, 1))
        self.jacobian_gram = as_leaf(_jacobian_gram(np.asarray(linear, float), doubled))
        self.size_limit = as_leaf(size_limit)
        self.integrator = integrator or RK4()

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        return Grid(len(self.constant), names=["mode"], boundary="none")

    @property
    def quadratic(self) -> Float[np.ndarray, "rank rank rank"]:
        """The tensor, symmetric in its last two axes."""
        upper = np.zeros(self.shape * 3)
        upper[(slice(None), *np.triu_indices(len(upper)))] = self.pairs
        return (upper + upper.transpose(0, 2, 1)) / 2

    def tendency(self, states: Coefficients) -> Coefficients:
        states = self._checked(states)
        columns = states.reshape(-1, *self.shape).T
        return cast(self, states.dtype)._rhs(columns).T.reshape(states.shape)

    def advance(self, states: Coefficients, duration: ArrayLike) -> Coefficients:
        states = self._checked(states)
        model = cast(self, states.dtype)
        columns = states.reshape(-1, *self.shape).T
        columns = self.integrator.integrate(
            model._rhs, columns, duration, lambda a: (model._rhs(a), model._rate(a))
        )
        return columns.T.reshape(states.shape)

    def _rhs(self, a: Float[Array, "rank members"]) -> Float[Array, "rank members"]:
        first, second = (a.at[rows].get(mode="promise_in_bounds") for rows in np.triu_indices(len(a)))
        return self.constant[:, None] + matmul(self.linear, a) + matmul(self.pairs, first * second)

    def _rate(self, a: Float[Array, "rank members"]) -> Scalar:
        """The Frobenius norm of the Jacobian bounds its eigenvalues, and is a quadratic form in (1, a)."""
        a = lax.stop_gradient(a)
        affine = jnp.concatenate([jnp.ones_like(a[:1]), a])
        squared = jnp.sum(affine * einsum("ij,jm->im", lax.stop_gradient(self.jacobian_gram), affine), axis=0)
        bounded = jnp.sum(a**2, axis=0) <= self.size_limit**2
        return jnp.where(bounded.all(), jnp.sqrt(jnp.abs(squared).max()), jnp.nan)


def _jacobian_gram(linear: np.ndarray, doubled: np.ndarray) -> Float[np.ndarray, "rank+1 rank+1"]:
    slices = np.concatenate([linear[..., None], doubled], axis=2).reshape(linear.size, -1)
    return slices.T @ slices
