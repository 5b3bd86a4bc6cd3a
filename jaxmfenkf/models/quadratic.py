"""Quadratic dynamics: the form that Galerkin projection and operator inference give."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import as_leaf, cast, einsum, matmul
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.integrators import RK4, Integrator
from jaxmfenkf.models.base import Model

Coefficients = Float[Array, "... rank"]

_LANES = 16


class Quadratic(Model):
    """ȧ_i = constant_i + Σ linear_im a_m + Σ quadratic_imn a_m a_n.

    Args:
        integrator: by default RK4, with steps chosen from a bound on the Jacobian.
        typical: some usual states, (count, rank). They tighten that bound, and a state a hundred times
            their size counts as blown up: its forecast is NaN, at once.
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
        typical: ArrayLike | None = None,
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
        slices = np.concatenate([np.asarray(linear, float)[..., None], doubled], axis=2)
        gram, limit = slices.reshape(rank**2, -1).T @ slices.reshape(rank**2, -1), np.inf
        if typical is not None:
            states = np.asarray(typical, float)
            gram, limit = gram * _tightening(slices, states) ** 2, 100 * np.linalg.norm(states, axis=1).max()
        self.jacobian_gram, self.size_limit = as_leaf(gram), as_leaf(limit)
        self.integrator = integrator or RK4()

    @property
    def grid(self) -> Grid:
        return Grid(len(self.constant), names=["mode"], boundary="none")

    @property
    def is_plain_data(self) -> bool:
        return type(self) is Quadratic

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

    def advance(self, states: Float[ArrayLike, "... rank"], duration: ArrayLike) -> Coefficients:
        states = self._checked(states)
        model = cast(self, states.dtype)
        columns = states.reshape(-1, *self.shape).T
        # Products with whole vector registers of members are faster than smaller, ragged ones.
        members = columns.shape[1]
        columns = columns[:, np.arange(members + (members > _LANES) * (-members % _LANES)) % members]
        columns = self.integrator.integrate(model._rhs, columns, duration, lambda a: (model._rhs(a), model._rate(a)))
        return columns[:, :members].T.reshape(states.shape)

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


def _tightening(slices: Float[np.ndarray, "rank rank rank+1"], states: Float[np.ndarray, "count rank"]) -> float:
    """The largest ratio of the Jacobian's spectral radius to its Frobenius norm, with a margin."""
    sample = states[:: max(1, len(states) // 24)]
    jacobians = np.moveaxis(slices @ np.hstack([np.ones((len(sample), 1)), sample]).T, -1, 0)
    radii = np.abs(np.linalg.eigvals(jacobians)).max(axis=1)
    return min(1.0, 1.25 * float(np.max(radii / (np.linalg.norm(jacobians, axis=(1, 2)) + 1e-300))))
