"""Quadratic dynamics: the form that Galerkin projection and operator inference give."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import as_leaf, cast, matmul
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.integrators import RK4, Integrator
from jaxmfenkf.models.base import Model

Coefficients = Float[Array, "... rank"]
Columns = Float[Array, "rank members"]

_LANES = 16
_TILE = 64  # A GPU would otherwise pad the terms to this in every step.


class Quadratic(Model):
    """ȧ_i = constant_i + Σ linear_im a_m + Σ quadratic_imn a_m a_n (Popov et al. 2021, equation 5.3).

    Args:
        constant, linear, quadratic: (rank,), (rank, rank) and (rank, rank, rank).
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
        return _apply(cast(self, states.dtype)._forms()[:-2], columns).T.reshape(states.shape)

    def advance(self, states: Float[ArrayLike, "... rank"], duration: ArrayLike) -> Coefficients:
        states = self._checked(states)
        model = cast(self, states.dtype)
        columns = states.reshape(-1, *self.shape).T
        # Products with whole vector registers of members are faster than smaller, ragged ones.
        members = columns.shape[1]
        columns = columns[:, np.arange(members + (members > _LANES) * (-members % _LANES)) % members]
        forms = model._forms()

        def rated(a: Columns) -> tuple[Columns, Scalar]:
            values = _apply(forms, a)
            jacobian, size = lax.stop_gradient(values[-2:])
            return values[:-2], jnp.sqrt(jnp.where(size <= model.size_limit**2, jnp.abs(jacobian), jnp.nan).max())

        columns = self.integrator.integrate(lambda a: _apply(forms, a)[:-2], columns, duration, rated)
        return columns[:, :members].T.reshape(states.shape)

    def _forms(self) -> Float[Array, "rank+2 terms"]:
        """Quadratic forms in (1, a), so that one product gives them all.

        They are the tendencies, the Jacobian's squared Frobenius norm, which bounds its eigenvalues, and |a|².
        """
        first, second = np.triu_indices(len(self.jacobian_gram))
        gram = lax.stop_gradient(self.jacobian_gram)[first, second] * np.where(first == second, 1, 2)
        norms = jnp.stack([gram, (first == second) & (first > 0)]).astype(self.pairs.dtype)
        forms = jnp.vstack([jnp.hstack([self.constant[:, None], self.linear, self.pairs]), norms])
        return jnp.pad(forms, ((0, 0), (0, -len(first) % _TILE)))


def _apply(forms: Float[Array, "forms terms"], a: Columns) -> Float[Array, "forms members"]:
    affine = jnp.pad(a, ((1, 0), (0, 0)), constant_values=1)
    pairs = np.stack(np.triu_indices(len(affine)))
    pairs = np.pad(pairs, ((0, 0), (0, forms.shape[1] - pairs.shape[1])))
    first, second = (affine.at[rows].get(mode="promise_in_bounds") for rows in pairs)
    return matmul(forms, first * second)


def _tightening(slices: Float[np.ndarray, "rank rank rank+1"], states: Float[np.ndarray, "count rank"]) -> float:
    """The largest ratio of the Jacobian's spectral radius to its Frobenius norm, with a margin."""
    sample = states[:: max(1, len(states) // 24)]
    jacobians = np.moveaxis(slices @ np.hstack([np.ones((len(sample), 1)), sample]).T, -1, 0)
    radii = np.abs(np.linalg.eigvals(jacobians)).max(axis=1)
    return min(1.0, 1.25 * float(np.max(radii / (np.linalg.norm(jacobians, axis=(1, 2)) + 1e-300))))
