"""A level of fidelity, and the tree that several make."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_count, is_traced
from jaxmfenkf.core.numerics import Ensemble, Frozen, as_leaf, as_pytree, flatten, replace
from jaxmfenkf.core.stages import as_option
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.maps import ComposedMap, FunctionMap, MatrixMap, StateMap
from jaxmfenkf.models.base import Model
from jaxmfenkf.stages.names import check_inflation

logger = logging.getLogger("jaxmfenkf")

_LARGEST_REBASE = 2**29


class Level(Frozen):
    """A cheaper model, tied to the one above it.

    Args:
        project: maps one state of the model above to a state of `model`. It may be nonlinear.
        lift: maps back. `project(lift(u))` should be `u`. With `Fields`, both work on packed states.
        members: the size of this level's ancillary ensemble.
        inflation: multiplies that ensemble's anomalies. It may be all that a filter's may.
        beside: in a list of levels, tie this one to the full model even if it could nest in the one before it.

    Linear maps may be given as arrays, which is faster: `lift` holds the fine state of each coarse variable,
    (coarse size, *fine shape), and `project` has the same shape, each row's dot product giving that variable.
    """

    model: Model
    project: StateMap
    lift: StateMap
    members: int = eqx.field(static=True)
    inflation: Any
    beside: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        model: Model,
        *,
        project: Callable | ArrayLike,
        lift: Callable | ArrayLike,
        members: int,
        inflation: Any = 1.0,
        beside: bool = False,
    ):
        if not isinstance(model, Model):
            raise InputError(
                f"A level's model must be a Model, not {type(model).__name__}. Wrap a function in StepModel."
            )
        check_count("A level's members", members, 2)
        self.model = model
        self.members = int(members)
        self.inflation = as_option(inflation)
        check_inflation("A level's inflation", self.inflation)
        self.beside = bool(beside)
        if isinstance(project, StateMap) and isinstance(lift, StateMap):
            self.project, self.lift = project, lift
        elif callable(project) and callable(lift):
            self.project, self.lift = _function_maps(project, lift, model.shape)
        elif callable(project) or callable(lift):
            raise InputError("Give a level's project and lift both as functions, or both as arrays.")
        else:
            self.project, self.lift = _matrix_maps(as_leaf(project, "project"), as_leaf(lift, "lift"), model.shape)

    def replace(self, **changes: Any) -> "Level":
        """A checked copy with other arguments."""
        return Level(**(vars(self) | changes))

    def __repr__(self) -> str:
        shapes = " → ".join("×".join(map(str, shape)) for shape in (self.project.source, self.model.shape))
        return f"Level({type(self.model).__name__} {shapes}, members={self.members}, inflation={self.inflation})"


def _function_maps(project: Callable, lift: Callable, coarse: tuple[int, ...]) -> tuple[StateMap, StateMap]:
    fine = eqx.filter_eval_shape(lift, jax.ShapeDtypeStruct(coarse, jnp.result_type(float)))
    back = eqx.filter_eval_shape(project, fine).shape
    if back != coarse:
        raise InputError(f"project returned shape {back}, but the level's model has states of shape {coarse}.")
    return FunctionMap(fine.shape, coarse, as_pytree(project)), FunctionMap(coarse, fine.shape, as_pytree(lift))


def _matrix_maps(project: Array, lift: Array, coarse: tuple[int, ...]) -> tuple[StateMap, StateMap]:
    size = math.prod(coarse)
    if project.shape != lift.shape or lift.ndim < 2 or len(lift) != size:
        raise InputError(
            f"As arrays, project and lift must both have shape ({size}, *fine shape), "
            f"not {project.shape} and {lift.shape}."
        )
    fine, down, up = lift.shape[1:], flatten(project).T.copy(), flatten(lift)
    if not is_traced((up, down)) and not _undoes(np.asarray(up), np.asarray(down)):
        raise InputError("project does not undo lift. With an orthonormal basis, pass that basis as both.")
    return MatrixMap(fine, coarse, down), MatrixMap(coarse, fine, up)


def _undoes(up: Float[np.ndarray, "coarse fine"], down: Float[np.ndarray, "fine coarse"]) -> bool:
    """Judged beside the size of each product's terms, so that the variables' units do not matter."""
    miss = np.abs(up @ down - np.eye(len(up)))
    return bool(np.all(miss <= 1e-3) or np.all(miss <= np.maximum(1e-3, 1e-6 * np.abs(up) @ np.abs(down))))


def check_round_trip(levels: Sequence[Level], states: Ensemble) -> None:
    """Warn of a level whose own functions do not undo each other on these states."""
    if is_traced((levels, states)) or not any(isinstance(level.lift, FunctionMap) for level in levels):
        return
    with jax.ensure_compile_time_eval():
        for index, level in enumerate(levels):
            coarse = np.asarray(move(levels, states[:: max(1, len(states) // 8)], 0, index + 1))
            miss, size = (np.abs(x).max(axis=0) for x in (level.project(level.lift(coarse)) - coarse, coarse))
            if not np.mean(miss <= 0.1 * np.ptp(coarse, axis=0) + 1e-4 * size) >= 0.5:
                logger.warning(
                    "levels.%d: project does not undo lift, so the level's ensembles will get the wrong increments. "
                    "project(lift(u)) should be u; check the scaling of both.",
                    index,
                )


def is_linear(levels: Sequence[Level]) -> bool:
    return all(level.project.linear and level.lift.linear for level in levels)


def parent(levels: Sequence[Level], depth: int) -> int:
    """Depth 0 is the full model, and depth ℓ is `levels[ℓ − 1]`."""
    return 0 if levels[depth - 1].beside else depth - 1


def lineage(levels: Sequence[Level], depth: int) -> list[int]:
    """The depths on the way down from the full model, which is left out."""
    return [*lineage(levels, parent(levels, depth)), depth] if depth else []


def children(levels: Sequence[Level], depth: int) -> list[int]:
    return [child for child in range(1, len(levels) + 1) if parent(levels, child) == depth]


def move(levels: Sequence[Level], states: Float[Array, "..."], source: int, target: int) -> Float[Array, "..."]:
    """Lift and project from one depth to another."""
    up, down = lineage(levels, source), lineage(levels, target)
    for depth in reversed(up):
        states = states if depth in down else levels[depth - 1].lift(states)
    for depth in down:
        states = states if depth in up else levels[depth - 1].project(states)
    return states


def on_full_model(levels: Sequence[Level], depth: int) -> Level:
    """One of `levels`, with maps straight from the full model, so that it can do without those above it."""
    level = levels[depth - 1]
    for above in (levels[own - 1] for own in reversed(lineage(levels, depth)[:-1])):
        maps = {"project": ComposedMap.of(above.project, level.project), "lift": ComposedMap.of(level.lift, above.lift)}
        level = replace(level, **maps)
    return replace(level, beside=True)


def reduce_increment(levels: Sequence[Level], depth: int, ensemble: Ensemble, increment: Ensemble) -> Ensemble:
    """The change in `ensemble`, at `depth`, that an increment in the full model's space amounts to."""
    if depth == 0 or is_linear(levels):
        return move(levels, increment, 0, depth)
    lifted = move(levels, ensemble, depth, 0)
    return move(levels, lifted + increment, 0, depth) - move(levels, lifted, 0, depth)


def chain(levels: Sequence[Level], nest: bool = True) -> tuple[Level, ...]:
    """Tie each level to the one before it, if it was built on that one or lies in its space; else to the full model.

    Without `nest`, every level that was built on the full model is tied to that.
    """
    if isinstance(levels, Level) or not all(isinstance(level, Level) for level in levels):
        raise InputError("levels must be a list of Level objects, such as those from pod_level and grid_level.")
    chained: list[Level] = list(levels[:1])
    for index, level in enumerate(levels[1:], start=1):
        source, full = level.project.source, levels[0].project.source
        tied = None
        if not level.beside and (nest or source != full):
            with jax.ensure_compile_time_eval():
                above = [chained[depth - 1] for depth in lineage(chained, index)]
                tied = level if source == chained[-1].model.shape else _rebase(level, above)
        if tied is None and source != full:
            raise InputError(
                f"levels.{index} was built for states of shape {source}. Build it on the full model, whose states have "
                f"shape {full}"
                + f", or on that of levels.{index - 1}, {chained[-1].model.shape}" * (not level.beside)
                + "."
            )
        chained.append(tied or replace(level, beside=True))
    return tuple(chained)


def _rebase(level: Level, above: list[Level]) -> Level | None:
    """The level with maps from the last of `above`, or None if it does not lie in that one's space."""
    depth, shape = len(above), above[-1].model.shape
    sources = [ancestor.project.source for ancestor in above]
    if level.project.source not in sources or not is_linear([*above, level]):
        return None
    if math.prod(level.model.shape) > math.prod(shape) or math.prod(shape) * math.prod(sources[0]) > _LARGEST_REBASE:
        return None
    base = sources.index(level.project.source)

    def identity(shape: tuple[int, ...]) -> Array:
        return jnp.eye(math.prod(shape)).reshape(-1, *shape)

    basis = level.lift(identity(level.model.shape))
    lifted = move(above, basis, base, depth)
    lost = jnp.linalg.norm(flatten(move(above, lifted, depth, base) - basis), axis=1)
    if not is_traced(lost) and (lost > 1e-3 * jnp.linalg.norm(flatten(basis), axis=1)).any():
        return None
    projected = level.project(move(above, identity(shape), depth, base))
    return replace(
        level,
        project=MatrixMap(shape, level.model.shape, flatten(projected)),
        lift=MatrixMap(level.model.shape, shape, flatten(lifted)),
    )


def unforced(model: Model, states: Float[ArrayLike, "count ..."], interval: float, purpose: str) -> Ensemble:
    """Forecasts of snapshots, to which a level is fitted. A snapshot has no time, and so no inputs."""
    for name, required in model.needs.items():
        if required and name != "key":
            raise InputError(
                f"{purpose} is fitted to forecasts of snapshots, for which the model's {name!r} is not known. "
                "Use a grid level, or a Level with a reduced model of your own that takes it too."
            )
    keys = {"key": jax.random.split(jax.random.key(0), np.shape(states)[0])} if "key" in model.needs else {}
    return model.drive(states, interval, keys)


def between_transformed(levels: Sequence[Level], model: Model) -> tuple[Level, ...]:
    """The levels, with maps between the variables that the analysis works on.

    Linear maps between grids that have the same transforms act on those as they are: a logarithm is interpolated.
    """
    grids = [model.grid, *(level.model.grid for level in levels)]
    changed = []
    for depth, level in enumerate(levels, start=1):
        above, own = grids[parent(levels, depth)], grids[depth]
        alike = above.transforms.keys() == own.transforms.keys() and (is_linear([level]) or not own.transforms)
        if not alike and not isinstance(level.lift, _Transformed):
            level = replace(
                level, project=_Transformed.of(level.project, above, own), lift=_Transformed.of(level.lift, own, above)
            )
        changed.append(level)
    return tuple(changed)


class _Transformed(FunctionMap):
    @classmethod
    def of(cls, inner: StateMap, source: Geometry, target: Geometry) -> Self:
        return cls(inner.source, inner.target, jax.tree_util.Partial(_through, inner, source, target))


def _through(inner: StateMap, source: Geometry, target: Geometry, state: Array) -> Array:
    return target.transformed(inner(source.untransformed(state)))
