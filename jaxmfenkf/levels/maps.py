"""Maps between the state spaces of two levels. All act over any leading axes."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.numerics import map_states, matmul


class StateMap(eqx.Module):
    source: tuple[int, ...] = eqx.field(static=True)
    target: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]: ...


class LinearMap(StateMap):
    """A map that commutes with means and weighted sums, which lets the analysis stay in the small spaces."""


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
        for axis, matrix in steps if math.prod(self.target) > math.prod(self.source) else reversed(steps):
            matrix = matrix.astype(states.dtype)
            if axis == -1:
                states = matmul(states.reshape(-1, len(matrix)), matrix).reshape(*states.shape[:-1], -1)
            else:
                moved = jnp.moveaxis(states, axis, 0)
                mapped = matmul(matrix.T, moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
                states = jnp.moveaxis(mapped, 0, axis)
        return states


class FunctionMap(StateMap):
    """A user's function of one state, which may be nonlinear."""

    function: Callable

    def __call__(self, states: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        states = jnp.asarray(states)
        return map_states(self.function, states, len(self.source)).astype(states.dtype)
