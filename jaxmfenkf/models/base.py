"""What every model provides."""

import abc
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_choice, is_traced
from jaxmfenkf.core.numerics import Ensemble, Module, as_leaf, replace
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.integrators import RK4
from jaxmfenkf.models.drivers import Drivers, Needs, member_keys, needs_of, select

InnerProduct = Callable[[Float[np.ndarray, "count ..."]], Float[np.ndarray, "count ..."]]


class Model(Module):
    """Dynamics. A subclass gives `grid` and `advance`.

    After `duration`, its `advance` may name `time`, `key` (one for each state) and any of the problem's inputs.
    """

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
        """The states, (..., *shape), after `duration`. A forecast that fails is NaN.

        Args:
            states: (..., *shape), with any leading axes.
            duration: in the model's units of time.
        """

    @property
    def needs(self) -> Needs:
        """What a forecast takes by name."""
        return needs_of(type(self).advance, positional=3)

    def drive(self, states: Float[ArrayLike, "..."], duration: ArrayLike, drivers: Drivers) -> Float[Array, "..."]:
        """`advance`, with those of `drivers` that it names."""
        return self.advance(states, duration, **select(self.needs, drivers))

    def drive_each(
        self,
        members: Ensemble,
        parameters: Mapping[str, Float[Array, " members"]],
        duration: ArrayLike,
        drivers: Drivers,
    ) -> Ensemble:
        """`drive`, with each member's own values of some parameters."""
        keys = member_keys(drivers["key"], members.shape[:1]) if "key" in drivers else None

        def one(state: Array, values: dict[str, Array], key: Array | None) -> Array:
            own = drivers if key is None else {**drivers, "key": key}
            return with_parameters(self, values).drive(state, duration, own)

        return jax.vmap(one)(members, dict(parameters), keys)

    def inner_product(self, name: str | None = None) -> InnerProduct:
        """The function x ↦ Mx of a named inner product xᵀMy, for POD. None is the model's default."""
        check_choice("inner_product", name or "euclidean", ["euclidean"])
        return lambda states: states

    def resized(self, shape: tuple[int, ...]) -> "Model":
        """The same model on a grid of another shape, for a grid level.

        Args:
            shape: of the new model's states.
        """
        raise InputError(
            f"{type(self).__name__} cannot change its grid. Give it a `resized(shape)` method, "
            "or pass your coarse model to grid_level(model, coarse=...)."
        )

    def with_longer_steps(self, factor: float) -> "Model | None":
        """The same model with time steps `factor` times as long, or None if it cannot take them."""
        integrator = getattr(self, "integrator", None)
        if not isinstance(integrator, RK4):
            return None
        return replace(self, integrator=integrator.lengthened(factor))

    def check(self, state: Float[Array, "..."], duration: float, **drivers: ArrayLike) -> None:
        """Raise InputError if `advance` does not map states to states. Nothing is compiled."""
        pair = jax.ShapeDtypeStruct((2, *self.shape), state.dtype)

        def forecast(states: Array) -> Array:
            keys = {"key": member_keys(jax.random.key(0), (2,))} if "key" in self.needs else {}
            return self.drive(states, duration, {**jax.tree.map(jnp.asarray, drivers), **keys})

        shape = jax.eval_shape(forecast, pair).shape
        if shape != pair.shape:
            raise InputError(f"The model's `advance` returned shape {shape} for states of shape {pair.shape}.")

    def __repr__(self) -> str:
        if isinstance(self, Wrapper):
            return f"{type(self).__name__}({self.model})"
        function = getattr(self, "function", None)
        name = getattr(getattr(function, "func", function), "__name__", "").lstrip("_")
        words = [name, "×".join(map(str, self.shape))]
        numbers = scalar_parameters(self).items()
        words += [f"{key}={value if is_traced(value) else format(float(value), 'g')}" for key, value in numbers]
        return f"{type(self).__name__}({', '.join(filter(None, words))})"

    def _checked(self, given: Float[ArrayLike, "..."]) -> Array:
        if isinstance(given, Mapping):
            raise InputError("A model advances packed arrays. Use fields.pack first, and fields.unpack on the result.")
        states = jnp.asarray(as_leaf(given, "The state"))
        if states.shape[max(0, states.ndim - len(self.shape)) :] != self.shape:
            raise InputError(
                f"{type(self).__name__} takes states of shape (..., {', '.join(map(str, self.shape))}), "
                f"not {states.shape}."
            )
        return states


def as_parameter(value: Any, name: str) -> Any:
    """A number or an array as a leaf. A network, or any other pytree of arrays, stays what it is."""
    if isinstance(value, Mapping):
        return {key: as_parameter(entry, f"{name}.{key}") for key, entry in value.items()}
    if isinstance(value, list | tuple) and not _is_one_array(value):
        entries = [as_parameter(entry, f"{name}.{index}") for index, entry in enumerate(value)]
        return value._make(entries) if hasattr(value, "_make") else type(value)(entries)
    if isinstance(value, list | tuple) or jax.tree_util.all_leaves([value]):
        return as_leaf(value, name)
    return value


def _is_one_array(rows: list | tuple) -> bool:
    """Whether they are the rows of one array, and not a network's layers."""
    if hasattr(rows, "_make"):
        return False
    if all(isinstance(row, list | tuple) for row in rows):
        return all(map(_is_one_array, rows))
    return jax.tree_util.all_leaves(rows) and len({np.shape(row) for row in rows}) <= 1


def scalar_parameters(model: Model) -> dict[str, Array]:
    """A model's named numbers: its `parameters` if it has them, otherwise its scalar fields."""
    model = innermost(model)
    candidates = getattr(model, "parameters", vars(model))
    return {name: value for name, value in candidates.items() if eqx.is_inexact_array(value) and value.ndim == 0}


def with_parameters(model: Model, values: dict[str, Array]) -> Model:
    if isinstance(model, Wrapper):
        return replace(model, model=with_parameters(model.model, values))
    if hasattr(model, "parameters"):
        return replace(model, parameters=model.parameters | values)
    return replace(model, **values)


class Wrapper(Model):
    """A model that is built round another, and takes what that takes."""

    model: Model

    @property
    def grid(self) -> Geometry:
        return self.model.grid

    @property
    def needs(self) -> Needs:
        return self.model.needs

    def with_longer_steps(self, factor: float) -> Model | None:
        inner = self.model.with_longer_steps(factor)
        return None if inner is None else replace(self, model=inner)


def stepped(model: Model, step_factor: float | None) -> Model:
    """The model as a filter or a level with this `step_factor` runs it."""
    if step_factor is None:
        return model
    longer = model.with_longer_steps(step_factor)
    if longer is None:
        raise InputError(
            f"step_factor needs a model that steps by RK4, or has a `with_longer_steps(factor)` method, and {model} "
            "does neither. Leave it out."
        )
    return longer


def innermost(model: Model) -> Model:
    return innermost(model.model) if isinstance(model, Wrapper) else model
