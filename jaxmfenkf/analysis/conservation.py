"""Keeping the horizontal mean of each layer, for a model that conserves it.

A localized increment does not add up to zero, so each analysis gives the members other means. No forecast damps that
spread, inflation makes it grow, and where the layer is not observed it ends by swamping the covariance.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxmfenkf.core.numerics import Ensemble, State, anomalies, flatten
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.levels.hierarchy import project_increment
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.positions import is_coarser_grid

# Of a layer's spread. Means that differ by less are taken to differ by rounding.
_ROUNDING = 1e-4


def can_conserve(grid: Geometry) -> bool:
    """On any other geometry the cells differ in size, or the analysis does not work on the conserved variable."""
    return isinstance(grid.own, Grid) and bool(grid.planes()) and not grid.transforms


def has_fixed_means(grid: Geometry, states: Ensemble) -> bool:
    """Whether each layer has the same mean in all of these `states`."""
    if not can_conserve(grid) or len(states) < 2:
        return False
    (planes,) = grid.planes()
    deviations = planes.unpack(flatten(anomalies(jnp.asarray(states))))
    of_means = np.mean(planes.mean(deviations) ** 2, axis=0)
    of_points = np.mean(planes.mean(deviations**2), axis=0)
    return bool(np.all(of_means <= _ROUNDING**2 * of_points))


def conserved(
    levels: Sequence[Level], grid: Geometry, forecast_mean: State, mean: State, ensembles: Sequence[Ensemble]
) -> tuple[State, list[Ensemble]]:
    """An analysis's `mean` and independent `ensembles`, all with the layers' means of the forecast."""
    gained = _layer_means(grid, (mean - forecast_mean)[None])
    results = []
    for depth, ensemble in enumerate(ensembles):
        if own_grid := _grid_with_layers(levels, depth, grid):
            ensemble -= _layer_means(own_grid, anomalies(ensemble))
        results.append(ensemble - project_increment(levels, depth, ensemble, gained))
    return mean - gained[0], results


def _grid_with_layers(levels: Sequence[Level], depth: int, grid: Geometry) -> Geometry | None:
    """None for a level of modes, whose mean is no layer's."""
    if depth == 0:
        return grid
    level = levels[depth - 1]
    is_a_grid = level.model.shape == grid.shape or is_coarser_grid(level, grid)
    return level.model.grid if is_a_grid and can_conserve(level.model.grid) else None


def _layer_means(grid: Geometry, states: Ensemble) -> Ensemble:
    """At every point of the layer. Estimated parameters get 0."""
    (planes,) = grid.planes()
    rows = flatten(states)
    values = planes.unpack(rows)
    means = planes.pack(jnp.broadcast_to(planes.mean(values), values.shape))
    return jnp.zeros_like(rows).at[:, planes.start : planes.stop].set(means).reshape(states.shape)
