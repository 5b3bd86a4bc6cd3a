"""A model whose state also carries some of its parameters, so that a filter estimates them."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.geometry.augmented import AugmentedGrid
from jaxmfenkf.geometry.ranges import UNBOUNDED, Bounds, checked_bounds
from jaxmfenkf.models.base import Model, Wrapper, scalar_parameters
from jaxmfenkf.models.drivers import member_keys


class WithParameters(Wrapper):
    """The state is `model`'s, flattened, followed by the numbers `names`. Those that it has as parameters drive it."""

    names: tuple[str, ...] = eqx.field(static=True)
    limits: tuple[tuple[float, float], ...] = eqx.field(static=True)

    @property
    def grid(self) -> AugmentedGrid:
        return AugmentedGrid(self.model.grid, self.limits)

    def split(self, states: Float[Array, "... augmented"]) -> tuple[Float[Array, "..."], dict[str, Array]]:
        """The model's own states, and the parameters by name.

        Args:
            states: (..., size + parameters).
        """
        size = self.model.grid.size
        fields = states[..., :size].reshape(*states.shape[:-1], *self.model.shape)
        return fields, {name: states[..., size + index] for index, name in enumerate(self.names)}

    def check(self, state: Float[Array, " augmented"], duration: float, **drivers: ArrayLike) -> None:
        self.model.check(self.split(state)[0], duration, **drivers)

    def advance(
        self, states: Float[ArrayLike, "... augmented"], duration: ArrayLike, **drivers: Any
    ) -> Float[Array, "... augmented"]:
        states = self._checked(states)
        members = states.reshape(-1, states.shape[-1])
        if "key" in drivers:
            drivers["key"] = member_keys(drivers["key"], states.shape[:-1]).reshape(-1)  # type: ignore[arg-type]
        fields, values = self.split(members)
        felt = {name: x for name, x in values.items() if name in scalar_parameters(self.model)}
        moved = (
            self.model.drive_each(fields, felt, duration, drivers)
            if felt
            else self.model.drive(fields, duration, drivers)
        )
        carried = members[:, self.model.grid.size :]
        return jnp.concatenate([moved.reshape(len(members), -1), carried], axis=1).reshape(states.shape)


class Augmented(WithParameters):
    """The state is `model`'s, flattened, followed by the parameters `names`, which forecasts leave alone.

    Args:
        bounds: `(lower, upper)` for some of the names, with None for no bound.
    """

    def __init__(self, model: Model, names: Sequence[str], bounds: Bounds | None = None):
        for name in names:
            if name in getattr(model, "parameters", {}) and name not in scalar_parameters(model):
                raise InputError(
                    f"The parameter {name!r} is not one number, and a filter estimates single numbers. Give each "
                    "entry a name of its own, make it a field of the state, or fit it with mf.tune or mf.invert."
                )
        if not scalar_parameters(model):
            raise InputError(f"This {type(model).__name__} has no parameters to estimate. Give it `parameters`.")
        for name in names:
            check_choice("The parameter to estimate", name, scalar_parameters(model))
        for name in bounds or {}:
            check_choice("The parameter in bounds", name, names)
        self.model, self.names = model, tuple(names)
        self.limits = tuple(checked_bounds(name, (bounds or {}).get(name, UNBOUNDED)) for name in names)
