"""A state of named fields."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.base import Geometry, Patches, patches_of
from jaxmfenkf.geometry.cf import Masks, layouts_of
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.geometry.layout import Layout, layout_of
from jaxmfenkf.geometry.mesh import Mesh
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.neighbours import curve
from jaxmfenkf.geometry.packing import arrays_of, check_masks
from jaxmfenkf.geometry.planes import Planes
from jaxmfenkf.geometry.ranges import UNBOUNDED, Bounds, Transform, clip, transforms_of

if TYPE_CHECKING:
    import xarray as xr

Named = dict[str, Float[Array, "..."]]


class Fields(Geometry):
    """Named fields, each with its own coordinates and mask. The filter sees their wet values, packed into one array.

    Args:
        fields: for each name a `Grid`, a `Mesh`, a shape, or `()` for a number with no place.
        bounds: for some names, `(lower, upper)`, with None for no bound. Every member is kept within them.
        transforms: for some names, "log", "logit" (between the bounds), two functions `(forward, inverse)`, or a
            `stages.Transform`. Such a field is inflated, updated and given model noise in the transformed variable.

    Example:
        >>> fields = mf.Fields({"soil": mf.Grid(20), "store": ()}, bounds={"store": (0.0, None)})
        >>> fields.size
        21
    """

    domain: Domain = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    node_positions: Float[Array, "state axes"]
    # For each masked field: the flat indices of its wet points, and for each of its points the index among those or −1.
    kept: tuple[Int[Array, " wet"] | None, ...]
    slots: tuple[Int[Array, "..."] | None, ...]
    _transforms: dict[str, Transform]

    def __init__(
        self,
        fields: Mapping[str, Grid | Mesh | Layout | int | Sequence[int]],
        *,
        bounds: Bounds | None = None,
        transforms: Mapping[str, Any] | None = None,
    ):
        if not isinstance(fields, Mapping) or not fields or hasattr(fields, "data_vars"):
            raise InputError('Fields takes a dict such as {"soil": Grid(20)}. For a Dataset, use Fields.from_xarray.')
        self.domain = Domain({name: _as_layout(name, place) for name, place in fields.items()}, bounds)
        self._transforms = transforms_of(transforms, fields, self.domain.bounds)
        self.shape = (self.domain.size,)
        self.names = tuple(fields)
        self.node_positions = np.concatenate([self.domain.node_positions(name) for name in fields])  # type: ignore[assignment]
        masks: list[Any] = [None if layout.wet.all() else layout.wet for layout in self.domain.layouts.values()]
        self.kept = tuple(None if wet is None else np.flatnonzero(wet).astype(np.int32) for wet in masks)  # type: ignore[misc]
        self.slots = tuple(
            None if wet is None else np.where(wet, np.cumsum(wet, dtype=np.int32).reshape(wet.shape) - 1, -1)  # type: ignore[misc]
            for wet in masks
        )

    @classmethod
    def from_xarray(
        cls,
        dataset: "xr.Dataset | xr.DataArray",
        *,
        bounds: Bounds | None = None,
        mask: Masks = None,
        transforms: Mapping[str, Any] | None = None,
    ) -> "Fields":  # type: ignore[valid-type]
        """The fields of one state. Coordinates are found by their CF attributes or usual names, and NaN is masked.

        Args:
            dataset: each of its variables becomes a field. Dimensions of time or members are not part of a state.
            bounds, transforms: as for `Fields`.
            mask: for land that only a mask marks, with 0 or False: the name of that variable or the variable
                itself, a list of such for staggered grids, or a dict with one for each field.
        """
        if not hasattr(dataset, "data_vars"):
            if not hasattr(dataset, "to_dataset"):
                raise InputError(f"from_xarray takes an xarray Dataset, not {type(dataset).__name__}.")
            dataset = dataset.to_dataset(name=dataset.name or "field")
        return cls(layouts_of(dataset, mask=mask), bounds=bounds, transforms=transforms)  # type: ignore[arg-type]

    @property
    def metric(self) -> Metric:
        return self.domain.metric

    @property
    def placeless(self) -> Int[np.ndarray, " few"]:
        parts = [np.arange(x.start, x.stop) for name, x in self.domain.slices.items() if name not in self.domain.placed]
        return np.concatenate([np.zeros(0, int), *parts])

    @property
    def bounded(self) -> bool:
        return bool(self.domain.bounds)

    @property
    def parts(self) -> dict[str, slice]:
        return self.domain.slices

    @property
    def transforms(self) -> Mapping[str, Transform]:
        return self._transforms

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.asarray(self.node_positions)

    def pack(self, states: "Mapping[str, ArrayLike] | xr.Dataset") -> Float[Array, "... state"]:
        """A dict or Dataset with any leading axes, as (..., size) without its masked points.

        Args:
            states: for each field, (..., *shape).
        """
        arrays = arrays_of(states, self.domain.layouts)
        for name, values in arrays.items():
            check_masks(name, values, self.domain.layouts[name])
        return self.gather(arrays)

    def unpack(self, flat: Float[ArrayLike, "... state"], fill: float = np.nan) -> Named:
        """A dict of (..., *shape) arrays, with `fill` where they are masked.

        Args:
            flat: (..., size), packed states.
            fill: for the masked points.
        """
        packed: Any = flat if isinstance(flat, jax.Array) else np.asarray(flat)
        if packed.shape[-1:] != self.shape:
            raise InputError(
                f"unpack takes (..., {self.size}), not {packed.shape}. With parameters, use model.split first."
            )
        library = jnp if isinstance(packed, jax.Array) else np
        named = {}
        for (name, layout), slots in zip(self.domain.layouts.items(), self.slots, strict=True):
            own = packed[..., self.domain.slices[name]]
            if slots is not None:
                wet = (slots >= 0).reshape((1,) * (own.ndim - 1) + layout.shape)
                own = library.where(wet, own[..., slots], fill)
            named[name] = own.reshape(packed.shape[:-1] + layout.shape)
        return named

    def gather(self, arrays: Named) -> Float[Array, "... state"]:
        """`pack`, with no look at the values."""
        library = jnp if any(isinstance(x, jax.Array) for x in arrays.values()) else np
        pieces = []
        for (name, layout), kept in zip(self.domain.layouts.items(), self.kept, strict=True):
            values = arrays[name].reshape(*arrays[name].shape[: arrays[name].ndim - len(layout.shape)], layout.wet.size)
            pieces.append(values if kept is None else values[..., kept])
        try:
            leading = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
        except ValueError:
            counts = ", ".join(f"{name} has {x.shape[:-1]}" for name, x in zip(self.names, pieces, strict=True))
            raise InputError(f"The fields hold different numbers of states: {counts}.") from None
        return library.concatenate([library.broadcast_to(x, (*leading, x.shape[-1])) for x in pieces], axis=-1)

    def as_argument(self, state: Float[ArrayLike, " state"]) -> Named:
        return self.unpack(state, fill=0)

    def as_state(self, result: Any, source: str) -> Float[Array, " state"]:
        if not isinstance(result, Mapping):
            raise InputError(
                f"{source} returned a {type(result).__name__}. It must return a dict of {', '.join(self.names)}."
            )
        try:
            state = self.gather(arrays_of(result, self.domain.layouts))
        except InputError as error:
            raise InputError(f"{source} must return the fields that it was given. {error}") from None
        return super().as_state(state, source)

    def as_states(self, states: Any, name: str) -> Float[Array, "count state"]:
        if not isinstance(states, Mapping) and not hasattr(states, "dims"):
            return super().as_states(states, name)
        try:
            packed = self.pack(states if isinstance(states, Mapping) else {self.names[0]: states})
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if sum(size > 1 for size in packed.shape[:-1]) <= 1:
            return packed.reshape(-1, self.size)
        return packed

    def constrain(self, states: Float[Array, "... state"]) -> Float[Array, "... state"]:
        if not self.bounded:
            return states
        pieces = [
            clip(states[..., own], self.domain.bounds.get(name, UNBOUNDED)) for name, own in self.domain.slices.items()
        ]
        return (np if isinstance(states, np.ndarray) else jnp).concatenate(pieces, axis=-1)

    def planes(self) -> list[Planes]:
        planes = []
        for (name, layout), kept, slots in zip(self.domain.layouts.items(), self.kept, self.slots, strict=True):
            dims = layout.horizontal_dims
            is_structured = 0 < len(dims) == len(layout.horizontal) <= 2
            if is_structured:
                part = self.domain.slices[name]
                axes = tuple(layout.dims.index(dim) for dim in dims)
                wrapping = [layout.coordinates[own].dims for own in layout.periods if own in layout.coordinates]
                periodic = tuple((dim,) in wrapping for dim in dims)
                planes.append(Planes(part.start, part.stop, layout.shape, axes, periodic, kept, slots))
        return planes

    def patches(self, side: int, by_level: bool) -> Patches:
        keys = []
        for name, layout in self.domain.layouts.items():
            positions = self.domain.node_positions(name)
            if side > 1 and name in self.domain.placed:
                positions[:, : len(self.metric.horizontal().periods)] = _block_corners(self.domain, name, side)
            if self.metric.vertical not in (None, *dict(self.metric.periods)) and not by_level:
                positions[:, -1] = 0
            keys.append(positions if name in self.domain.placed else np.full((layout.size, positions.shape[1]), np.nan))
        places = np.concatenate(keys)
        # Along the curve, successive patches read the same observations, which then stay in the processor's cache.
        return patches_of(np.column_stack([places, curve(self.metric, np.nan_to_num(places))]))

    def __repr__(self) -> str:
        shapes = (f"{name}: {'×'.join(map(str, x.shape)) or 'number'}" for name, x in self.domain.layouts.items())
        return f"Fields({', '.join(shapes)}; {self.size} values)"


def _as_layout(name: str, place: Grid | Mesh | Layout | int | Sequence[int]) -> Layout:
    if not isinstance(name, str) or not name:
        raise InputError(f"A field's name must be text, not {name!r}.")
    if isinstance(place, Layout):
        return place
    if isinstance(place, tuple | list) and not place:
        return Layout((), np.ones((), bool))
    return layout_of(place if isinstance(place, Grid | Mesh) else Grid(place))


def _block_corners(domain: Domain, name: str, side: int) -> Float[np.ndarray, "wet axes"]:
    """For each value, the horizontal position of the first node of its block of `side` nodes each way."""
    layout = domain.layouts[name]
    if len(layout.horizontal_dims) < len(layout.horizontal):
        raise InputError(f"patch above 1 needs a structured grid, and {name} is on a mesh.")
    indices = zip(layout.dims, np.nonzero(layout.wet), strict=True)
    first = tuple(index // side * side if dim in layout.horizontal_dims else index for dim, index in indices)
    positions = domain.positions(name, {own: layout.everywhere(own)[first] for own in layout.space_names}, layout.size)
    return positions[:, : len(domain.metric.horizontal().periods)]
