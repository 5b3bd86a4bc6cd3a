"""The tree that several levels make, and moving states about in it.

A model's depth is 0 for the full model, and ℓ for `levels[ℓ − 1]`. Each level hangs from the one before it, unless it
is `beside` that one, and then from the full model.
"""

import logging
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmfenkf.core.errors import InputError, is_traced
from jaxmfenkf.core.numerics import Ensemble, flatten, replace
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import ComposedMap, FunctionMap, MatrixMap, StateMap
from jaxmfenkf.models.base import Model

logger = logging.getLogger("jaxmfenkf")

# The entries of the largest matrix that is formed to nest one level in another.
_LARGEST_NESTING = 2**29


def is_linear(levels: Sequence[Level]) -> bool:
    return all(level.project.linear and level.lift.linear for level in levels)


def parent(levels: Sequence[Level], depth: int) -> int:
    return 0 if levels[depth - 1].beside else depth - 1


def children(levels: Sequence[Level], depth: int) -> list[int]:
    return [child for child in range(1, len(levels) + 1) if parent(levels, child) == depth]


def lineage(levels: Sequence[Level], depth: int) -> list[int]:
    """The depths on the way down from the full model, which is left out."""
    if depth == 0:
        return []
    return [*lineage(levels, parent(levels, depth)), depth]


def move(levels: Sequence[Level], states: Float[Array, "..."], source: int, target: int) -> Float[Array, "..."]:
    """From one depth to another: lift to the model that both hang from, and then project."""
    up = lineage(levels, source)
    down = lineage(levels, target)
    for depth in reversed(up):
        if depth not in down:
            states = levels[depth - 1].lift(states)
    for depth in down:
        if depth not in up:
            states = levels[depth - 1].project(states)
    return states


def project_increment(levels: Sequence[Level], depth: int, ensemble: Ensemble, increment: Ensemble) -> Ensemble:
    """The change in `ensemble`, at `depth`, that an increment in the full model's space amounts to."""
    if depth == 0 or is_linear(levels):
        return move(levels, increment, 0, depth)
    lifted = move(levels, ensemble, depth, 0)
    return move(levels, lifted + increment, 0, depth) - move(levels, lifted, 0, depth)


def on_full_model(levels: Sequence[Level], depth: int) -> Level:
    """One of `levels`, with maps straight from the full model, so that it can do without those above it."""
    level = levels[depth - 1]
    for own in reversed(lineage(levels, depth)[:-1]):
        above = levels[own - 1]
        project = ComposedMap.of(above.project, level.project)
        level = replace(level, project=project, lift=ComposedMap.of(level.lift, above.lift))
    return replace(level, beside=True)


def chain(levels: Sequence[Level], nest: bool = True) -> tuple[Level, ...]:
    """Tie each level to the one before it, if it was built on that one or lies in its space; else to the full model.

    Without `nest`, every level that was built on the full model is tied to that.
    """
    if isinstance(levels, Level) or not all(isinstance(level, Level) for level in levels):
        raise InputError("levels must be a list of Level objects, such as those from pod_level and grid_level.")
    chained = list(levels[:1])
    for index, level in enumerate(levels[1:], start=1):
        source = level.project.source
        full = levels[0].project.source
        previous = chained[-1].model.shape
        nested = None
        if not level.beside and (nest or source != full):
            above = [chained[depth - 1] for depth in lineage(chained, index)]
            with jax.ensure_compile_time_eval():
                nested = level if source == previous else _nested_in(above, level)
        if nested is None and source != full:
            alternative = "" if level.beside else f", or on that of levels.{index - 1}, {previous}"
            raise InputError(
                f"levels.{index} was built for states of shape {source}. "
                f"Build it on the full model, whose states have shape {full}{alternative}."
            )
        chained.append(nested or replace(level, beside=True))
    return tuple(chained)


def _nested_in(above: list[Level], level: Level) -> Level | None:
    """The level with maps from the last of `above`, or None if it does not lie in that one's space."""
    depth = len(above)
    shape = above[-1].model.shape
    size = math.prod(shape)
    sources = [ancestor.project.source for ancestor in above]
    if level.project.source not in sources or not is_linear([*above, level]):
        return None
    if level.model.grid.size > size or size * math.prod(sources[0]) > _LARGEST_NESTING:
        return None
    built_on = sources.index(level.project.source)

    basis = level.lift(_unit_states(level.model.shape))
    nested_basis = move(above, basis, built_on, depth)
    lost = jnp.linalg.norm(flatten(move(above, nested_basis, depth, built_on) - basis), axis=1)
    if not is_traced(lost) and (lost > 1e-3 * jnp.linalg.norm(flatten(basis), axis=1)).any():
        return None
    projected = level.project(move(above, _unit_states(shape), depth, built_on))
    return replace(
        level,
        project=MatrixMap(shape, level.model.shape, flatten(projected)),
        lift=MatrixMap(level.model.shape, shape, flatten(nested_basis)),
    )


def _unit_states(shape: tuple[int, ...]) -> Ensemble:
    return jnp.eye(math.prod(shape)).reshape(-1, *shape)


def check_round_trip(levels: Sequence[Level], states: Ensemble) -> None:
    """Warn of a level whose own functions do not undo each other on these states."""
    if is_traced((levels, states)) or not any(isinstance(level.lift, FunctionMap) for level in levels):
        return
    with jax.ensure_compile_time_eval():
        samples = states[:: max(1, len(states) // 8)]
        for index, level in enumerate(levels):
            coarse = np.asarray(move(levels, samples, 0, index + 1))
            error = np.abs(level.project(level.lift(coarse)) - coarse).max(axis=0)
            tolerance = 0.1 * np.ptp(coarse, axis=0) + 1e-4 * np.abs(coarse).max(axis=0)
            if not np.mean(error <= tolerance) >= 0.5:
                logger.warning(
                    "levels.%d: project does not undo lift, so the level's ensembles will get the wrong increments. "
                    "project(lift(u)) should be u; check the scaling of both.",
                    index,
                )


def between_transformed(levels: Sequence[Level], model: Model) -> tuple[Level, ...]:
    """The levels, with maps between the variables that the analysis works on.

    Linear maps between grids that have the same transforms act on those as they are: a logarithm is interpolated.
    """
    grids = [model.grid, *(level.model.grid for level in levels)]
    results = []
    for depth, level in enumerate(levels, start=1):
        above = grids[parent(levels, depth)]
        own = grids[depth]
        are_alike = above.transforms.keys() == own.transforms.keys()
        serves_as_it_is = are_alike and (is_linear([level]) or not own.transforms)
        if not serves_as_it_is and not isinstance(level.lift, _TransformedMap):
            project = _TransformedMap.of(level.project, above, own)
            level = replace(level, project=project, lift=_TransformedMap.of(level.lift, own, above))
        results.append(level)
    return tuple(results)


class _TransformedMap(FunctionMap):
    @classmethod
    def of(cls, inner: StateMap, source: Geometry, target: Geometry) -> Self:
        return cls(inner.source, inner.target, jax.tree_util.Partial(_through_own_variables, inner, source, target))


def _through_own_variables(inner: StateMap, source: Geometry, target: Geometry, state: Array) -> Array:
    return target.transformed(inner(source.untransformed(state)))
