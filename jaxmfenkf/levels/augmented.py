"""Levels of a model whose parameters are estimated. Their members carry the parameters too."""

import logging
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.numerics import replace
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import StateMap
from jaxmfenkf.models.augmented import WithParameters
from jaxmfenkf.models.base import Model, Wrapper, scalar_parameters

logger = logging.getLogger("jaxmfenkf")


class AugmentedMap(StateMap):
    """`inner` on the model's own variables. The parameters pass through."""

    inner: StateMap

    @classmethod
    def of(cls, inner: StateMap, count: int) -> "AugmentedMap":
        return cls((math.prod(inner.source) + count,), (math.prod(inner.target) + count,), inner)

    @property
    def linear(self) -> bool:
        return self.inner.linear

    def __call__(self, states: Float[ArrayLike, "... source"]) -> Float[Array, "... target"]:
        own, parameters = jnp.split(jnp.asarray(states), [math.prod(self.inner.source)], axis=-1)
        leading = own.shape[:-1]
        moved = self.inner(own.reshape(*leading, *self.inner.source))
        return jnp.concatenate([moved.reshape(*leading, -1), parameters], axis=-1)


def augmented_part(model: Model) -> WithParameters | None:
    """The model, or the one that it wraps, whose state has parameters in it."""
    if isinstance(model, WithParameters):
        return model
    if isinstance(model, Wrapper):
        return augmented_part(model.model)
    return None


def _estimated(model: Model) -> tuple[str, ...]:
    augmented = augmented_part(model)
    return () if augmented is None else augmented.names


def augmented_levels(levels: Sequence[Level], model: Model) -> tuple[Level, ...]:
    """`levels`, fitted to `model` if they were built on it before its parameters joined its state."""
    augmented = augmented_part(model)
    if augmented is None or levels[0].project.source != augmented.model.shape:
        return tuple(levels)
    count = len(augmented.names)
    return tuple(
        replace(
            level,
            model=WithParameters(level.model, augmented.names, augmented.limits),
            project=AugmentedMap.of(level.project, count),
            lift=AugmentedMap.of(level.lift, count),
        )
        for level in levels
    )


def check_parameters(levels: Sequence[Level], model: Model) -> None:
    """Warn of a level whose forecasts do not follow the estimated parameters."""
    for index, level in enumerate(levels):
        in_its_state = _estimated(level.model)
        in_its_model = scalar_parameters(level.model)
        ignored = [name for name in _estimated(model) if (name in in_its_state) != (name in in_its_model)]
        if not ignored:
            continue
        advice = "A model with parameters of those names would make a better level."
        if ignored[0] in in_its_model:
            advice = "Build the level on the model without its parameters, and they are passed down."
        logger.warning("The model of levels.%d does not follow the estimated %s. %s", index, ", ".join(ignored), advice)
