"""What every model provides, and models made from a JAX function."""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_choice, is_traced
from jaxmfenkf.core.numerics import as_leaf, as_pytree, cast, map_states
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.grid import as_geometry
from jaxmfenkf.integrators import ARK4, Integrator

InnerProduct = Callable[[Float[np.ndarray, "count ..."]], Float[np.ndarray, "count ..."]]


class Model(eqx.Module):
    """Dynamics. A subclass gives `grid` and `advance`."""

    if TYPE_CHECKING:

        @property
        def grid(self) -> Geometry: ...
    else:
        grid: eqx.AbstractVar[Geometry]

    @property
    def divides_well(self) -> bool:
        """Whether a forecast gains from dividing its members among a machine's devices."""
        return False

    @property
    def is_plain_data(self) -> bool:
        """Whether the model's fields say all about it, with no code of the user's. Its levels can then be cached."""
        return False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @abc.abstractmethod
    def advance(self, states: Float[ArrayLike, "..."], duration: ArrayLike) -> Float[Array, "..."]:
        """The states, (..., *shape), after `duration`. A forecast that fails is NaN."""

    def inner_product(self, name: str | None = None) -> InnerProduct:
        """The function x ↦ Mx of a named inner product xᵀMy, for POD. None is the model's default."""
        check_choice("inner_product", name or "euclidean", ["euclidean"])
        return lambda states: states

    def resized(self, shape: tuple[int, ...]) -> "Model":
        """The same model on a grid of another shape, for a grid level."""
        raise InputError(
            f"{type(self).__name__} cannot change its grid. Give it a `resized(shape)` method, "
            "or pass your coarse model to grid_level(model, coarse=...)."
        )

    def check(self, state: Float[Array, "..."], duration: float) -> None:
        """Raise InputError if `advance` does not map states to states. Nothing is compiled."""
        pair = jax.ShapeDtypeStruct((2, *self.shape), state.dtype)
        shape = jax.eval_shape(lambda states: self.advance(states, duration), pair).shape
        if shape != pair.shape:
            raise InputError(f"The model's `advance` returned shape {shape} for states of shape {pair.shape}.")

    def __repr__(self) -> str:
        if isinstance(inner := getattr(self, "model", None), Model):
            return f"{type(self).__name__}({inner})"
        function = getattr(self, "function", None)
        name = getattr(getattr(function, "func", function), "__name__", "").lstrip("_")
        words = [name, "×".join(map(str, self.shape))]
        numbers = scalar_parameters(self).items()
        words += [f"{key}={value if is_traced(value) else format(float(value), 'g')}" for key, value in numbers]
        return f"{type(self).__name__}({', '.join(filter(None, words))})"

    def _checked(self, states: Any) -> Array:
        states = jnp.asarray(as_leaf(states))
        if states.shape[max(0, states.ndim - len(self.shape)) :] != self.shape:
            raise InputError(
                f"{type(self).__name__} takes states of shape (..., {', '.join(map(str, self.shape))}), "
                f"not {states.shape}."
            )
        return states


def scalar_parameters(model: Model) -> dict[str, Array]:
    """A model's named numbers: its `parameters` if it has them, otherwise its scalar fields."""
    candidates = getattr(model, "parameters", vars(model))
    return {name: value for name, value in candidates.items() if eqx.is_inexact_array(value) and value.ndim == 0}


class _FunctionModel(Model):
    function: Callable
    grid: Geometry
    parameters: dict[str, Array]

    def _set(self, function: Callable, grid: Any, parameters: dict[str, Any] | None) -> None:
        self.function = as_pytree(function)
        self.grid = as_geometry(grid)
        self.parameters = {name: as_leaf(value) for name, value in (parameters or {}).items()}

    def _call(self, states: Array, *arguments: Any) -> Array:
        parameters = jax.tree.map(jnp.asarray, cast(self.parameters, states.dtype))

        def one(state: Array) -> Array:
            name = getattr(getattr(self.function, "func", None), "__name__", "function")
            try:
                result = jnp.asarray(self.function(state, *arguments, **parameters), state.dtype)
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
                raise InputError(
                    f"JAX cannot trace the model's `{name}`. Write it with jax.numpy, or wrap it in NumPyModel."
                ) from error
            if result.shape != state.shape:
                raise InputError(
                    f"The model's `{name}` returned shape {result.shape} for a state of shape {state.shape}. "
                    "It must return one value for each variable."
                )
            return result

        return map_states(one, states, len(self.shape))


class ODE(_FunctionModel):
    """A model from a right-hand side, `function(state, **parameters)`, written in JAX for one state.

    Args:
        grid: the state's shape, or a `Grid` or `Mesh`.
        integrator: adaptive `ARK4()` by default.
        parameters: named numbers that can be tuned, swept or estimated.
    """

    integrator: Integrator

    def __init__(
        self,
        function: Callable,
        grid: Geometry | int | Sequence[int],
        *,
        integrator: Integrator | None = None,
        parameters: dict[str, Any] | None = None,
    ):
        self._set(function, grid, parameters)
        self.integrator = integrator or ARK4()

    def tendency(self, states: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._call(self._checked(states))

    def advance(self, states: Float[ArrayLike, "..."], duration: ArrayLike) -> Float[Array, "..."]:
        return self.integrator.integrate(self._call, self._checked(states), duration)


class StepModel(_FunctionModel):
    """A model from your own time stepping, `function(state, duration, **parameters)`, in JAX for one state."""

    def __init__(
        self, function: Callable, grid: Geometry | int | Sequence[int], *, parameters: dict[str, Any] | None = None
    ):
        self._set(function, grid, parameters)

    def advance(self, states: Float[ArrayLike, "..."], duration: ArrayLike) -> Float[Array, "..."]:
        return self._call(self._checked(states), duration)
