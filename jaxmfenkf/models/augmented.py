"""A model whose state also carries some of its parameters, so that a filter estimates them."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.core.numerics import map_states, replace
from jaxmfenkf.geometry.augmented import AugmentedGrid
from jaxmfenkf.models.base import Model, scalar_parameters


def with_parameters(model: Model, values: dict[str, Array]) -> Model:
    if hasattr(model, "parameters"):
        return replace(model, parameters=model.parameters | values)
    return replace(model, **values)


class Augmented(Model):
    """The state is `model`'s, flattened, followed by the parameters `names`, which forecasts leave alone."""

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, model: Model, names: Sequence[str]):
        if not scalar_parameters(model):
            raise InputError(f"This {type(model).__name__} has no parameters to estimate. Give it `parameters`.")
        for name in names:
            check_choice("The parameter to estimate", name, scalar_parameters(model))
        self.model, self.names = model, tuple(names)

    @property
    def grid(self) -> AugmentedGrid:
        return AugmentedGrid(self.model.grid, len(self.names))

    def split(self, states: Float[Array, "... augmented"]) -> tuple[Float[Array, "..."], dict[str, Array]]:
        """The model's own states, and the parameters by name."""
        size = self.model.grid.size
        fields = states[..., :size].reshape(*states.shape[:-1], *self.model.shape)
        return fields, {name: states[..., size + index] for index, name in enumerate(self.names)}

    def advance(self, states: Float[ArrayLike, "... augmented"], duration: ArrayLike) -> Float[Array, "... augmented"]:
        def one(state: Array) -> Array:
            field, parameters = self.split(state)
            moved = with_parameters(self.model, parameters).advance(field, duration)
            return jnp.concatenate([moved.reshape(-1), state[field.size :]])

        return map_states(one, self._checked(states), 1)
