"""A regular grid, and resampling along its axes."""

import functools
import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_range
from jaxmfenkf.geometry.base import Geometry, Patches, PlainGeometry
from jaxmfenkf.geometry.locations import Locations
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.planes import Planes
from jaxmfenkf.geometry.roles import role_of


class Grid(PlainGeometry):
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
        if math.prod(sizes) >= 2**31:
            raise InputError(f"A grid of {math.prod(sizes):,} points is past the limit of 2³¹. Check its shape.")
        self.shape = tuple(sizes)
        usual = [*(f"axis{i}" for i in range(len(sizes) - 3)), "z", "y", "x"][-len(sizes) :]
        self.names = self._per_axis("names", usual if names is None else names)
        self.origin = self._per_axis("origin", origin)
        self.spacing = self._per_axis("spacing", spacing)
        self.boundary = self._per_axis("boundary", boundary)
        check_range("spacing", self.spacing, 0)
        for kind in self.boundary:
            check_choice("boundary", kind, ("open", "periodic", "zero", "none"))

    def _per_axis(self, name: str, value: object) -> tuple:
        values = np.atleast_1d(np.asarray(value)).tolist()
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
        indices = []
        weights = []
        for corner in itertools.product((0, 1), repeat=len(self.shape)):
            index = jnp.zeros(len(positions), jnp.int32)
            weight = jnp.ones_like(positions[:, 0])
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

    def locate(self, points: Float[np.ndarray, "count axes"]) -> Locations | None:
        """Only coordinates so large that float32 would move them need the host."""
        reach = max(max(np.abs(ends)) / spacing for ends, spacing in zip(self.bounds(), self.spacing, strict=True))
        if reach < 2 * max(*self.shape, 500):
            return None
        positions = (points - np.array([self.origin])) / np.array([self.spacing])
        with jax.ensure_compile_time_eval():
            nodes, weights = jax.device_get(self.stencil(jnp.asarray(positions)))
        return Locations(nodes, weights, positions, np.zeros(len(points), np.int8))  # type: ignore[arg-type]

    @property
    def metric(self) -> Metric:
        axes = [axis for axis, kind in enumerate(self.boundary) if kind != "none"]
        periods = tuple((axis, self.shape[axis] if self.boundary[axis] == "periodic" else math.inf) for axis in axes)
        vertical = next((axis for axis in axes if role_of(self.names[axis]) == "vertical"), None)
        return Metric(
            periods,
            False,
            vertical,
            1.0 if vertical is None else self.spacing[vertical],
            tuple((0, size) for size in self.shape),
        )

    def planes(self) -> list[Planes]:
        axes = tuple(axis for axis, _ in self.metric.horizontal().periods if self.shape[axis] > 1)[-2:]
        periodic = tuple(self.boundary[axis] == "periodic" for axis in axes)
        return [Planes(0, self.size, self.shape, axes, periodic)] if axes else []

    def patches(self, side: int, by_level: bool) -> Patches:
        sides = tuple(size if kind == "none" else side for size, kind in zip(self.shape, self.boundary, strict=True))
        if max(sides) == 1:
            return super().patches(1, by_level)
        return _tiles(self.shape, sides)


@functools.lru_cache(maxsize=8)
def _tiles(shape: tuple[int, ...], sides: tuple[int, ...]) -> Patches:
    # Patches at the far edges repeat their last nodes, so that all have one size.
    overhang = [(0, -size % side) for size, side in zip(shape, sides, strict=True)]
    indices = np.pad(np.arange(np.prod(shape)).reshape(shape), overhang, mode="edge")
    split = indices.reshape(
        list(itertools.chain.from_iterable((n // s, s) for n, s in zip(indices.shape, sides, strict=True)))
    )
    members = split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2)).reshape(-1, int(np.prod(sides)))
    return Patches(members, np.unique(members, return_index=True)[1])


def as_geometry(grid: Geometry | int | Sequence[int]) -> Geometry:
    return grid if isinstance(grid, Geometry) else Grid(grid)


Matrix = Float[np.ndarray, "target source"]


def sine_matrix(size: int) -> Float[np.ndarray, "size size"]:
    """The orthonormal DST-I, which is its own inverse."""
    modes = np.arange(1, size + 1)
    return np.sqrt(2 / (size + 1)) * np.sin(np.pi * np.outer(modes, modes) / (size + 1))


def interpolation_matrix(source: int, target: int, boundary: str) -> Matrix:
    """Between two resolutions of one axis: by sines for zero walls, Fourier modes if periodic, else lines.

    Going down undoes going up exactly.
    """
    if source == target:
        return np.eye(source)
    if boundary == "zero":
        shared = min(source, target)
        return np.sqrt((target + 1) / (source + 1)) * sine_matrix(target)[:, :shared] @ sine_matrix(source)[:shared]
    if target < source:
        return np.linalg.pinv(interpolation_matrix(target, source, boundary))
    if boundary == "periodic":
        at = np.arange(target) * source / target
    else:
        at = np.linspace(0, source - 1, target)
    return sampling_matrix(source, at, boundary)


def sampling_matrix(source: int, at: Float[np.ndarray, " target"], boundary: str) -> Matrix:
    """The same interpolation, from `source` nodes at 0, 1, ... to any points."""
    if boundary == "periodic":
        lag = 2 * np.pi * (at[:, None] - np.arange(source)) / source
        return np.mean([np.cos(wave * lag) for wave in np.fft.fftfreq(source, 1 / source)], axis=0)
    if boundary == "zero":
        sines = np.sin(np.pi * np.outer(at + 1, np.arange(1, source + 1)) / (source + 1))
        return np.sqrt(2 / (source + 1)) * sines @ sine_matrix(source)
    return np.stack([np.interp(at, np.arange(source), node) for node in np.eye(source)], axis=1)
