"""Levels of a model whose parameters are estimated. Their members carry the parameters too."""

import logging
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.numerics import replace
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import StateMap
from jaxmfenkf.models.augmented import Carrying
from jaxmfenkf.models.base import Model, Wrapper, scalar_parameters

logger = logging.getLogger("jaxmfenkf")


class _CarryingMap(StateMap):
    """`inner` on the model's own variables. The parameters pass through."""

    inner: StateMap

    @classmethod
    def of(cls, inner: StateMap, count: int) -> "_CarryingMap":
        return cls((math.prod(inner.source) + count,), (math.prod(inner.target) + count,), inner)

    @property
    def linear(self) -> bool:
        return self.inner.linear

    def __call__(self, states: Float[ArrayLike, "... source"]) -> Float[Array, "... target"]:
        own, parameters = jnp.split(jnp.asarray(states), [math.prod(self.inner.source)], axis=-1)
        moved = self.inner(own.reshape(*own.shape[:-1], *self.inner.source))
        return jnp.concatenate([moved.reshape(*own.shape[:-1], -1), parameters], axis=-1)


def carrier(model: Model) -> Carrying | None:
    if isinstance(model, Carrying):
        return model
    return carrier(model.model) if isinstance(model, Wrapper) else None


def carrying_parameters(levels: Sequence[Level], model: Model) -> tuple[Level, ...]:
    """`levels`, fitted to `model` if they were built on it before its parameters joined its state."""
    carried = carrier(model)
    if carried is None or levels[0].project.source != carried.model.shape:
        return tuple(levels)
    count = len(carried.names)
    return tuple(
        replace(
            level,
            model=Carrying(level.model, carried.names, carried.limits),
            project=_CarryingMap.of(level.project, count),
            lift=_CarryingMap.of(level.lift, count),
        )
        for level in levels
    )


def check_parameters(levels: Sequence[Level], model: Model) -> None:
    """Warn of a level whose forecasts do not follow the estimated parameters."""
    names = getattr(carrier(model), "names", ())
    for index, level in enumerate(levels):
        carried, own = getattr(carrier(level.model), "names", ()), scalar_parameters(level.model)
        if deaf := [name for name in names if (name in carried) != (name in own)]:
            advice = (
                "Build the level on the model without its parameters, and they are passed down."
                if deaf[0] in own
                else "A model with parameters of those names would make a better level."
            )
            logger.warning(
                "The model of levels.%d does not follow the estimated %s. %s", index, ", ".join(deaf), advice
            )
