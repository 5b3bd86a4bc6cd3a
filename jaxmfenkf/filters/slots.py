"""Comparing each value with the forecast of its own time (Hunt et al. 2004; Sakov, Evensen and Bertino 2010)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxmfenkf.analysis.prediction import observe
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import is_traced
from jaxmfenkf.core.numerics import cast, replace
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.records import Observation


def through_slots(
    forecast: Callable[..., FilterState],
    filter: Options,
    state: FilterState,
    observation: Observation,
    key: PRNGKeyArray,
) -> tuple[FilterState, Observation]:
    """The forecast at the cycle's end, and the record with what its members predicted on the way there."""
    setting: Any = state.setting
    grid, slots = setting.model.grid, setting.slots
    step = (setting.interval if observation.duration is None else observation.duration) / slots
    early = jnp.clip(jnp.rint(jnp.nan_to_num(observation.age / step)), 0, slots)
    own = jnp.maximum(slots - early, 1).astype(jnp.int32)
    located = observation if observation.locations is not None or is_traced(state) else locate(observation, grid)

    def advance(carried: tuple[FilterState, Ensembles], slot: Int[Array, ""]) -> tuple[Any, None]:
        state = forecast(replace(carried[0], setting=setting), step, jax.random.fold_in(key, slot))
        seen = _seen(filter, state.all, located, grid)
        seen = jax.tree.map(lambda new, old: jnp.where((own == slot)[None], new, old), seen, carried[1])
        return (replace(state, setting=None), seen), None

    blank = state.all.map(lambda x: jnp.zeros((len(x), observation.count), x.dtype))
    carried = (replace(state, setting=None), blank)
    if is_traced(state):
        carried = jax.lax.scan(advance, carried, jnp.arange(1, slots + 1))[0]
    else:  # A scan would be compiled anew in every cycle.
        for slot in jnp.arange(1, slots + 1):
            carried = advance(carried, slot)[0]
    state, seen = carried
    at_end = _seen(filter, state.all, located, grid)
    beyond = jax.tree.map(jnp.subtract, seen, at_end)
    if observation.period is not None:
        beyond = beyond.map(lambda x: near(x, 0 * x, observation.period[None]))
    return replace(state, setting=setting), replace(observation, given=(own < slots, beyond))


@compiled
def _seen(filter: Options, ensembles: Ensembles, observation: Observation, grid: Geometry) -> Ensembles:
    filter, observation = cast((filter, observation), ensembles.principal.dtype)
    transformed = ensembles.on(filter.grids(grid), "transformed")
    return observe(filter.variate, transformed, observation, grid, [None] * len(filter.hierarchy))
