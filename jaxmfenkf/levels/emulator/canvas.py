"""A state as a stack of images on one periodic grid."""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import Frozen
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.geometry.layout import Layout, layout_of

MOST_CHANNELS = 32
_MARGIN = 8
_SHORTEST_AXIS = 6
_ADVICE = "An emulator needs fields on one structured grid, of one to three dimensions."


class Canvas(Frozen):
    """Each field, and each step along an axis that is short or not space, is a channel. Axes with ends get a margin.

    Attributes:
        sources: for each pixel, the variable that it shows, or −1 on land and in the margin.
        pixels: for each variable, its pixel. One with no place fills a channel, and has −1.
        extent: the size of the grid without its margins.
    """

    sources: Int[Array, "channels ..."]
    pixels: Int[Array, " state"]
    extent: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, grid: Geometry) -> "Canvas":
        if not isinstance(grid, Grid | Fields):
            raise InputError(f"{_ADVICE} It cannot take a mesh, or estimated parameters.")
        layouts = grid.domain.layouts if isinstance(grid, Fields) else {"the state": layout_of(grid)}
        axes = _image_axes(layouts)
        sizes = np.array([[layouts[name].shape[axis] for axis in own] for name, own in axes.items()])
        if np.ptp(sizes, axis=0).max() > 1:  # Staggered grids differ by one.
            raise InputError(f"{_ADVICE} These have grids of {', '.join(str(tuple(x)) for x in sizes.tolist())}.")
        extent = tuple(sizes.max(axis=0).tolist())
        first = next(iter(axes))
        space = [
            size if _wraps(layouts[first], axis) else _quick_size(size + _MARGIN)
            for axis, size in zip(axes[first], extent, strict=True)
        ]

        channels: list[np.ndarray] = []
        is_placed: list[bool] = []
        start = 0
        for name, layout in layouts.items():
            own = _channels(layout, start, axes.get(name), space)
            channels += list(own)
            is_placed += [name in axes] * len(own)
            start += layout.size
        if len(channels) > MOST_CHANNELS:
            raise InputError(
                f"An emulator takes at most {MOST_CHANNELS} fields and layers, and here are {len(channels)}."
            )

        sources = np.stack(channels).astype(np.int32)
        shown = np.flatnonzero((sources >= 0) & np.reshape(is_placed, (-1, *(1,) * len(space))))
        pixels = np.full(grid.size, -1, np.int32)
        pixels[sources.ravel()[shown]] = shown
        return cls(sources, pixels, extent)  # type: ignore[arg-type]

    @property
    def wet(self) -> Bool[Array, "channels ..."]:
        return self.sources >= 0

    def painted(self, state: Float[ArrayLike, " state"]) -> Float[Array, "channels ..."]:
        return jnp.where(self.wet, jnp.asarray(state)[self.sources], 0)

    def read(self, images: Float[Array, "channels ..."]) -> Float[Array, " state"]:
        """0 for the variables with no place."""
        return jnp.where(self.pixels >= 0, images.reshape(-1)[self.pixels], 0)

    def channels_of(self, name: str, value: Float[ArrayLike, "..."]) -> Float[Array, "channels ..."]:
        """One cycle's input: maps, or a few numbers."""
        value = jnp.asarray(value)
        space = self.sources.shape[1:]
        own = value.shape[-len(space) :]
        if len(own) == len(space) and all(0 <= x - y <= 1 for x, y in zip(self.extent, own, strict=True)):
            maps = jnp.pad(value.reshape(-1, *own), _margins(own, space))
        else:
            maps = jnp.broadcast_to(value.reshape(-1, *(1,) * len(space)), (value.size, *space))
        if len(maps) > MOST_CHANNELS:
            raise InputError(
                f"An emulator takes inputs that are maps of {self.extent}, or up to {MOST_CHANNELS} numbers. "
                f"{name} has shape {value.shape} in each cycle."
            )
        return maps


def _image_axes(layouts: Mapping[str, Layout]) -> dict[str, list[int]]:
    """For each field that has a place, the axes that its images span: the last few, and as many for all."""
    axes = {name: own for name, layout in layouts.items() if (own := _space_of(layout))}
    if not axes:
        raise InputError(f"{_ADVICE} No axis here has {_SHORTEST_AXIS} points.")
    count = min(3, *map(len, axes.values()))
    return {name: own[-count:] for name, own in axes.items()}


def _channels(layout: Layout, start: int, axes: list[int] | None, space: list[int]) -> Int[np.ndarray, "channels ..."]:
    """The `sources` of one field, whose variables are numbered from `start`."""
    numbers = np.where(layout.wet, start + np.cumsum(layout.wet).reshape(layout.shape) - 1, -1)
    if axes is None:
        return np.broadcast_to(numbers.reshape(-1, *(1,) * len(space)), (numbers.size, *space))
    images = np.moveaxis(numbers, axes, range(-len(axes), 0))
    shape = images.shape[-len(axes) :]
    return np.pad(images.reshape(-1, *shape), _margins(shape, space), constant_values=-1)


def _margins(shape: Sequence[int], space: Sequence[int]) -> list[tuple[int, int]]:
    """That pad a stack of images of this `shape` to the canvas."""
    return [(0, 0), *((0, whole - own) for whole, own in zip(space, shape, strict=True))]


def _space_of(layout: Layout) -> list[int]:
    if len(layout.horizontal) > len(layout.horizontal_dims):
        raise InputError(f"{_ADVICE} It cannot take a mesh.")
    dims = (*layout.horizontal_dims, layout.vertical_dim)
    return [axis for axis, dim in enumerate(layout.dims) if dim in dims and layout.shape[axis] >= _SHORTEST_AXIS]


def _wraps(layout: Layout, axis: int) -> bool:
    return math.isfinite(layout.periods.get(layout.dims[axis], math.inf))


def _quick_size(least: int) -> int:
    from scipy.fft import next_fast_len  # Import time that runs with no emulator can do without.

    return next_fast_len(least, real=True)
