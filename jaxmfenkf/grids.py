"""Where a model's variables sit: what interpolation and localization need to know."""

import abc
import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf.errors import InputError, check_choice, check_count, check_range
from jaxmfenkf.numerics import as_leaf


class Geometry(eqx.Module):
    """Points are in the model's coordinates; positions are in grid units, as localization radii are."""

    shape: eqx.AbstractVar[tuple[int, ...]]
    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def field_size(self) -> int:
        """How many leading variables of the flat state are the model's own, and are scored."""
        return self.size

    @abc.abstractmethod
    def nodes(self) -> Float[Array, "state axes"]:
        """The position of every variable, in flat order."""

    @abc.abstractmethod
    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]: ...

    @abc.abstractmethod
    def bounds(self) -> list[tuple[float, float]]:
        """The domain's extent in each coordinate."""

    @abc.abstractmethod
    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        """Flat indices and weights that interpolate to `positions`."""

    def squared_distances(self, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        return jnp.sum((a[:, None] - b[None]) ** 2, axis=-1)

    def outside(self, points: Float[np.ndarray, "count axes"]) -> tuple[int, str] | None:
        """The first point outside the domain, and what is wrong with it."""
        low, high = np.array(self.bounds()).T
        slack = 1e-6 * np.maximum(high - low, 1e-30)
        wrong = ~((points >= low - slack) & (points <= high + slack))
        if not wrong.any():
            return None
        row, axis = np.argwhere(wrong)[0]
        message = f"{self.names[axis]} = {points[row, axis]:g} lies outside the domain [{low[axis]:g}, {high[axis]:g}]."
        if len(low) == 2 and ((points[row, ::-1] >= low) & (points[row, ::-1] <= high)).all():
            message += " Are {} and {} swapped?".format(*sorted(self.names))
        return int(row), message


class Grid(Geometry):
    """A regular grid. Each argument is one value for all axes, or one per axis in the state's order.

    Args:
        shape: the state's shape.
        names: of the axes; by default ("x",), ("y", "x") or ("z", "y", "x").
        origin: the coordinate of the first node.
        spacing: between nodes.
        boundary: "open" (the domain ends at the outer nodes), "periodic", "zero" (the field is 0 one
            spacing beyond the outer nodes), or "none" for an axis that is not space, such as a list of fields.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    origin: tuple[float, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    boundary: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        names: Sequence[str] | None = None,
        origin: float | Sequence[float] = 0.0,
        spacing: float | Sequence[float] = 1.0,
        boundary: str | Sequence[str] = "open",
    ):
        sizes = np.atleast_1d(shape).tolist()
        for size in sizes:
            check_count("Each entry of shape", size, 1)
        self.shape = tuple(sizes)
        usual = [*(f"axis{i}" for i in range(len(sizes) - 3)), "z", "y", "x"][-len(sizes) :]
        self.names = self._per_axis("names", usual if names is None else names)
        self.origin = self._per_axis("origin", origin)
        self.spacing = self._per_axis("spacing", spacing)
        self.boundary = self._per_axis("boundary", boundary)
        check_range("spacing", self.spacing, 0)
        for kind in self.boundary:
            check_choice("boundary", kind, ("open", "periodic", "zero", "none"))

    def _per_axis(self, name: str, value: Any) -> tuple:
        values = np.atleast_1d(value).tolist()
        if len(values) not in (1, len(self.shape)):
            raise InputError(f"{name} has {len(values)} entries, but the grid has {len(self.shape)} axes.")
        return tuple(values * (len(self.shape) // len(values)))

    def coordinates(self) -> dict[str, Float[np.ndarray, " nodes"]]:
        axes = zip(self.names, self.origin, self.spacing, self.shape, strict=True)
        return {name: origin + spacing * np.arange(size) for name, origin, spacing, size in axes}

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.indices(self.shape, dtype=float).reshape(len(self.shape), -1).T

    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]:
        return (points - np.array([self.origin], points.dtype)) / np.array([self.spacing], points.dtype)

    def bounds(self) -> list[tuple[float, float]]:
        axes = zip(self.origin, self.spacing, self.shape, self.boundary, strict=True)
        return [
            (origin - spacing * (kind == "zero"), origin + spacing * (size - (kind in ("open", "none"))))
            for origin, spacing, size, kind in axes
        ]

    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        below = jnp.floor(positions)
        indices, weights = [], []
        for corner in itertools.product((0, 1), repeat=len(self.shape)):
            index, weight = jnp.zeros(len(positions), jnp.int32), jnp.ones_like(positions[:, 0])
            for axis, (upper, size, kind) in enumerate(zip(corner, self.shape, self.boundary, strict=True)):
                node = below[:, axis].astype(jnp.int32) + upper
                fraction = positions[:, axis] - below[:, axis]
                weight *= fraction if upper else 1 - fraction
                if kind == "zero":
                    weight = jnp.where((node < 0) | (node >= size), 0, weight)
                index = index * size + (node % size if kind == "periodic" else jnp.clip(node, 0, size - 1))
            indices.append(index)
            weights.append(weight)
        return jnp.stack(indices, axis=1), jnp.stack(weights, axis=1)

    def squared_distances(self, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        total = jnp.zeros((len(a), len(b)), a.dtype)
        for axis, (size, kind) in enumerate(zip(self.shape, self.boundary, strict=True)):
            gap = jnp.abs(a[:, None, axis] - b[None, :, axis])
            if kind != "none":
                total += (jnp.minimum(gap, size - gap) if kind == "periodic" else gap) ** 2
        return total


class Mesh(Geometry):
    """Variables at scattered points, (variables, axes). Observations take the nearest one.

    Localization radii are in the units of `points`.
    """

    points: Float[Array, "state axes"]
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, points: Any, *, names: Sequence[str] | None = None):
        self.points = as_leaf(points)
        if self.points.ndim != 2:
            raise InputError(f"Mesh points must have shape (variables, axes), not {self.points.shape}.")
        self.shape = (len(self.points),)
        self.names = tuple(names or ("x", "y", "z")[: self.points.shape[1]])
        if len(self.names) != self.points.shape[1]:
            raise InputError(f"Mesh needs one name for each of its {self.points.shape[1]} axes.")

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.asarray(self.points)

    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]:
        return points

    def bounds(self) -> list[tuple[float, float]]:
        return [(float(column.min()), float(column.max())) for column in np.asarray(self.points).T]

    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        nearest = jnp.argmin(self.squared_distances(positions, self.nodes()), axis=1)[:, None]
        return nearest, jnp.ones(nearest.shape, positions.dtype)


class AugmentedGrid(Geometry):
    """A flattened grid followed by parameters, which have no position and are near every observation."""

    grid: Geometry
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, grid: Geometry, parameters: int):
        self.grid, self.shape, self.names = grid, (grid.size + parameters,), grid.names

    @property
    def field_size(self) -> int:
        return self.grid.size

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.pad(self.grid.nodes(), ((0, self.size - self.grid.size), (0, 0)), constant_values=jnp.nan)

    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]:
        return self.grid.positions(points)

    def bounds(self) -> list[tuple[float, float]]:
        return self.grid.bounds()

    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        return self.grid.stencil(positions)

    def squared_distances(self, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        return jnp.nan_to_num(self.grid.squared_distances(a, b))


def as_geometry(grid: "Geometry | int | Sequence[int]") -> Geometry:
    return grid if isinstance(grid, Geometry) else Grid(grid)
