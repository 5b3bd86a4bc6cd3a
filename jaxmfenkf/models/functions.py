"""Models made from a JAX function of one state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import as_leaf, as_pytree, cast, on_device
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.grid import as_geometry
from jaxmfenkf.integrators import ARK4, Integrator
from jaxmfenkf.models.base import Model, as_parameter
from jaxmfenkf.models.drivers import Drivers, Needs, check_known, check_signature, member_keys, needs_of, select


class _FunctionModel(Model):
    function: Callable
    grid: Geometry
    parameters: dict[str, PyTree]

    _positional: ClassVar[int]

    def _set(
        self, function: Callable, grid: Geometry | int | Sequence[int], parameters: Mapping[str, PyTree] | None
    ) -> None:
        check_signature(function, ("state", "duration")[: self._positional])
        self.function = as_pytree(function)
        self.grid = as_geometry(grid)
        self.parameters = {name: as_parameter(value, name) for name, value in (parameters or {}).items()}

    @property
    def needs(self) -> Needs:
        return needs_of(self.function, self._positional, self.parameters)

    def _drivers(self, states: Array, given: Drivers) -> dict[str, Any]:
        check_known(self.needs, given)
        drivers = select(self.needs, given)
        keys = {"key": member_keys(drivers.pop("key"), states.shape[: -len(self.shape)])} if "key" in drivers else {}
        numbers = {name: as_leaf(x) if name == "time" else x for name, x in drivers.items()}
        return cast({name: jnp.asarray(x) for name, x in numbers.items()}, states.dtype) | keys

    def _call(self, states: Array, drivers: Drivers, *arguments: ArrayLike) -> Array:
        shared = on_device(cast(self.parameters, states.dtype)) | dict(drivers)
        own = {"key": shared.pop("key")} if "key" in drivers else {}
        source = f"The model's `{getattr(getattr(self.function, 'func', None), '__name__', 'function')}`"

        def one(state: Array, own: Drivers) -> Array:
            try:
                result = self.function(self.grid.as_argument(state), *arguments, **shared, **own)
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
                raise InputError(
                    f"JAX cannot trace t{source[1:]}. Write it with jax.numpy, or wrap it in NumPyModel."
                ) from error
            return jnp.asarray(self.grid.as_state(result, source), state.dtype)

        for _ in range(states.ndim - len(self.shape)):
            one = jax.vmap(one)
        return one(states, own)


class ODE(_FunctionModel):
    """A model from a right-hand side, `function(state, **parameters)`, written in JAX for one state.

    The function also gets what it names of `time` (at the start of the forecast), `elapsed` (since then, so that
    `time + elapsed` is the running time), `key` and the problem's inputs.

    Args:
        function: from one state to its rate of change, of the same shape.
        grid: the state's shape, or a `Grid`, `Mesh` or `Fields`. With `Fields` a state is a dict, 0 where masked.
        integrator: adaptive `ARK4()` by default.
        parameters: named numbers, arrays or networks (any pytrees). All can be tuned or swept, and numbers estimated.
    """

    integrator: Integrator

    _positional: ClassVar[int] = 1

    def __init__(
        self,
        function: Callable,
        grid: Geometry | int | Sequence[int],
        *,
        integrator: Integrator | None = None,
        parameters: Mapping[str, PyTree] | None = None,
    ):
        self._set(function, grid, parameters)
        self.integrator = integrator or ARK4()

    @property
    def needs(self) -> Needs:
        return {name: required for name, required in super().needs.items() if name != "elapsed"}

    @property
    def _keeps_a_clock(self) -> bool:
        return "elapsed" in super().needs

    def tendency(self, states: Float[Array, "..."], **drivers: ArrayLike) -> Float[Array, "..."]:
        states = self._checked(states)
        clock = {"elapsed": jnp.zeros((), states.dtype)} if self._keeps_a_clock else {}
        return self._call(states, self._drivers(states, drivers) | clock)

    def advance(
        self, states: Float[ArrayLike, "..."], duration: ArrayLike, **drivers: ArrayLike
    ) -> Float[Array, "..."]:
        states = self._checked(states)
        held = self._drivers(states, drivers)
        if not self._keeps_a_clock:
            return self.integrator.integrate(lambda x: self._call(x, held), states, duration)

        def with_clock(flat: Float[Array, " state+1"]) -> Array:
            slope = self._call(flat[:-1].reshape(states.shape), held | {"elapsed": flat[-1]})
            return jnp.pad(slope.reshape(-1), (0, 1), constant_values=1)

        end = self.integrator.integrate(with_clock, jnp.pad(states.reshape(-1), (0, 1)), duration)
        return end[:-1].reshape(states.shape)


class StepModel(_FunctionModel):
    """A model from your own time stepping, `function(state, duration, **parameters)`, in JAX for one state.

    The function also gets what it names of `time` (at the start of the forecast), `key` (its own for each member
    and cycle) and the problem's inputs.

    Args:
        function: from one state and a duration to the state after it.
        grid: the state's shape, or a `Grid`, `Mesh` or `Fields`. With `Fields` a state is a dict, 0 where masked.
        parameters: named numbers, arrays or networks (any pytrees). All can be tuned or swept, and numbers estimated.
    """

    _positional: ClassVar[int] = 2

    def __init__(
        self,
        function: Callable,
        grid: Geometry | int | Sequence[int],
        *,
        parameters: Mapping[str, PyTree] | None = None,
    ):
        self._set(function, grid, parameters)

    def advance(
        self, states: Float[ArrayLike, "..."], duration: ArrayLike, **drivers: ArrayLike
    ) -> Float[Array, "..."]:
        states = self._checked(states)
        return self._call(states, self._drivers(states, drivers), duration)


def _unchanged(state: Any, duration: Any) -> Any:
    return state


def no_model(grid: Geometry) -> StepModel:
    return StepModel(_unchanged, grid)
