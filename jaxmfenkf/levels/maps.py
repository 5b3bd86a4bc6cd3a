"""Maps between the state spaces of two levels. All act over any leading axes."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmfenkf.core.numerics import Module, map_states, matmul

# The heavy-ball method's best, for eigenvalues from 1/16 to 1.
_STEP = 2.56
_MOMENTUM = 0.36


class StateMap(Module):
    source: tuple[int, ...] = eqx.field(static=True)
    target: tuple[int, ...] = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        """Whether it commutes with means and weighted sums, which lets the analysis stay in the small spaces."""
        return False

    @abc.abstractmethod
    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]: ...


class LinearMap(StateMap):
    @property
    def linear(self) -> bool:
        return True


class IdentityMap(LinearMap):
    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return jnp.asarray(states)


class MatrixMap(LinearMap):
    matrix: Float[Array, "source target"]

    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        states = jnp.asarray(states)
        leading = states.shape[: states.ndim - len(self.source)]
        rows = states.reshape(-1, math.prod(self.source))
        return matmul(rows, self.matrix.astype(states.dtype)).reshape(*leading, *self.target)


class SeparableMap(LinearMap):
    """One matrix for each axis."""

    matrices: tuple[Float[Array, "source target"], ...]

    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        states = jnp.asarray(states)
        steps = list(enumerate(self.matrices, start=-len(self.matrices)))
        # Only the last axis needs no transposing, so the others are mapped while the array is small.
        if math.prod(self.target) <= math.prod(self.source):
            steps.reverse()
        for axis, matrix in steps:
            matrix = matrix.astype(states.dtype)
            if axis == -1:
                states = matmul(states.reshape(-1, len(matrix)), matrix).reshape(*states.shape[:-1], -1)
            else:
                moved = jnp.moveaxis(states, axis, 0)
                mapped = matmul(matrix.T, moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
                states = jnp.moveaxis(mapped, 0, axis)
        return states


class ComposedMap(StateMap):
    """`first`, and then `second`."""

    first: StateMap
    second: StateMap

    @classmethod
    def of(cls, first: StateMap, second: StateMap) -> "ComposedMap":
        return cls(first.source, second.target, first, second)

    @property
    def linear(self) -> bool:
        return self.first.linear and self.second.linear

    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self.second(self.first(states))


class AffineMap(StateMap):
    """x ↦ inner(x − before) + after."""

    inner: StateMap
    before: Float[Array, "..."]
    after: Float[Array, "..."]

    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        states = jnp.asarray(states)
        moved = self.inner(states - jnp.broadcast_to(self.before, states.shape).astype(states.dtype))
        return moved + jnp.broadcast_to(self.after, moved.shape).astype(states.dtype)


class SparseMap(LinearMap):
    """Between flat states: each value is a weighted sum of a few."""

    nodes: Int[Array | np.ndarray, "k target"]
    weights: Float[Array | np.ndarray, "k target"]

    def __call__(self, states: Float[ArrayLike, "... source"]) -> Float[Array, "... target"]:
        states = jnp.asarray(states)
        columns = states.reshape(-1, states.shape[-1]).T
        return self.on_columns(columns).T.reshape(*states.shape[:-1], -1)

    def on_columns(self, columns: Float[Array, "source members"]) -> Float[Array, "target members"]:
        return jnp.sum(jnp.asarray(self.weights, columns.dtype)[..., None] * columns[self.nodes], axis=0)


class FittingMap(LinearMap):
    """The least-squares inverse of a lift: a local `average`, then `steps` of the heavy-ball method on what is left.

    `blur` is average ∘ lift, whose eigenvalues lie in (0, 1]. Modes that the fine grid hardly shows stay averaged.
    """

    average: SparseMap
    blur: SparseMap
    steps: int = eqx.field(static=True)

    def __call__(self, states: Float[ArrayLike, "... source"]) -> Float[Array, "... target"]:
        states = jnp.asarray(states)
        averaged = self.average.on_columns(states.reshape(-1, states.shape[-1]).T)

        def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            fit, last = carry
            residual = averaged - self.blur.on_columns(fit)
            return (fit + _STEP * residual + _MOMENTUM * (fit - last), fit), None

        (fit, _), _ = lax.scan(step, (averaged, averaged), length=self.steps)
        return fit.T.reshape(*states.shape[:-1], -1)


class FunctionMap(StateMap):
    """A user's function of one state, which may be nonlinear."""

    function: Callable

    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        states = jnp.asarray(states)
        return map_states(self.function, states, len(self.source)).astype(states.dtype)
