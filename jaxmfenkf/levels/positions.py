"""Where a grid level's variables lie among the full model's, so that they can be localized as those are."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jaxmfenkf.geometry.base import Geometry, Patches
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.levels.augmented import AugmentedMap
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import FittingMap, SeparableMap, SparseMap, StateMap


class PlacedLevel(Geometry):
    """A level's `grid`, with positions in the full model's metric.

    Attributes:
        spacing: the usual horizontal distance between its nodes.
    """

    grid: Geometry
    positions: Float[Array, "state axes"]
    spacing: Scalar
    space: Metric = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def metric(self) -> Metric:
        return self.space

    @property
    def placeless(self) -> Int[np.ndarray, " few"]:
        return self.grid.placeless

    def nodes(self) -> Float[Array, "state axes"]:
        return self.positions

    def patches(self, side: int, by_level: bool) -> Patches:
        return self.grid.patches(side, by_level)


def is_coarser_grid(level: Level, fine: Geometry) -> bool:
    """With maps such as `grid_level` makes."""
    is_regular = isinstance(_without_parameters(level.lift), SeparableMap) and isinstance(fine.own, Grid)
    is_of_fields = isinstance(_without_parameters(level.project), FittingMap)
    return level.model.grid.size < fine.size and (is_regular or is_of_fields)


def placed_level(level: Level, fine: Geometry) -> PlacedLevel | None:
    """None unless it `is_coarser_grid`."""
    if not is_coarser_grid(level, fine):
        return None
    coarse = level.model.grid
    project = _without_parameters(level.project)
    lift = _without_parameters(level.lift)
    if isinstance(project, FittingMap):
        positions, spacing = _on_fields(project.average, fine)
    else:
        assert isinstance(lift, SeparableMap) and isinstance(fine.own, Grid)
        positions, spacing = _on_a_grid(lift, fine.own)
    positions = jnp.pad(positions, ((0, coarse.size - len(positions)), (0, 0)))
    return PlacedLevel(
        grid=coarse, positions=positions, spacing=spacing, space=fine.metric, shape=coarse.shape, names=coarse.names
    )


def _without_parameters(state_map: StateMap) -> StateMap:
    return state_map.inner if isinstance(state_map, AugmentedMap) else state_map


def _on_a_grid(lift: SeparableMap, fine: Grid) -> tuple[Float[Array, "coarse axes"], Scalar]:
    """Along each axis, a coarse node lies where its lift peaks."""
    along_axes = []
    for matrix, boundary in zip(lift.matrices, fine.boundary, strict=True):
        size = matrix.shape[1]
        weights = jnp.asarray(matrix) ** 4  # Which leaves little of a spectral lift's side lobes.
        peaks = jnp.argmax(weights, axis=1).astype(weights.dtype)
        period = size if boundary == "periodic" else math.inf
        offsets = _shortest(jnp.arange(size, dtype=weights.dtype)[None] - peaks[:, None], period)
        centres = peaks + jnp.sum(weights * offsets, axis=1) / weights.sum(axis=1)
        along_axes.append(centres % size if boundary == "periodic" else centres)
    positions = jnp.stack(jnp.meshgrid(*along_axes, indexing="ij"), axis=-1).reshape(-1, len(along_axes))
    ratios = [lift.target[axis] / lift.source[axis] for axis, _ in fine.metric.horizontal().periods]
    return positions, jnp.asarray(max(ratios, default=0), positions.dtype)


def _on_fields(average: SparseMap, fine: Geometry) -> tuple[Float[Array, "coarse axes"], Scalar]:
    """A coarse node lies at the centre of the fine values that are averaged for it."""
    weights = jnp.asarray(average.weights)
    near = fine.nodes().astype(weights.dtype)[average.nodes]
    anchors = jnp.take_along_axis(near, jnp.argmax(weights, axis=0)[None, :, None], axis=0)
    periods = dict(fine.metric.periods)
    offsets = jnp.stack(
        [_shortest((near - anchors)[..., axis], periods.get(axis, math.inf)) for axis in range(near.shape[-1])], axis=-1
    )
    positions = anchors[0] + jnp.sum(weights[..., None] * offsets, axis=0)
    for axis, period in periods.items():
        if period < math.inf:
            positions = positions.at[:, axis].set(positions[:, axis] % period)

    # Linear interpolation over a spacing h gives weights with a variance of h²/6 along each of two axes.
    variances = jnp.sum(weights * fine.metric.horizontal().squared_chord(near, positions[None]), axis=0)
    return positions, jnp.sqrt(3 * jnp.median(variances))


def _shortest(offsets: Array, period: float) -> Array:
    return offsets if period == math.inf else (offsets + period / 2) % period - period / 2
