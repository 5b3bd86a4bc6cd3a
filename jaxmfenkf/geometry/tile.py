"""Some of one field's values, analysed apart from the rest."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf.geometry.base import Geometry, Patches, patches_of
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.planes import Planes
from jaxmfenkf.geometry.ranges import UNBOUNDED, Transform, clip


def by_column(domain: Domain, name: str) -> Int[np.ndarray, " wet"]:
    """The flat indices of a field's wet values, with those that share a horizontal place together."""
    layout = domain.layouts[name]
    axes = sorted(range(len(layout.dims)), key=lambda axis: layout.dims[axis] not in layout.horizontal_dims)
    return np.arange(layout.wet.size, dtype=np.int32).reshape(layout.shape).transpose(axes)[layout.wet.transpose(axes)]


class Points(Geometry):
    """Values that have a position each, and no more. The positions may be traced."""

    positions: Float[Array, "state axes"]
    space: Metric = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, positions: Float[Array, "state axes"], metric: Metric):
        self.positions = positions
        self.space = metric
        self.shape = (len(positions),)
        self.names = ()

    @property
    def metric(self) -> Metric:
        return self.space

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.asarray(self.positions)

    def patches(self, side: int, by_level: bool) -> Patches:
        return super().patches(1, by_level)


class Tile(Points):
    """Everything that differs between tiles is an array of a rounded size, so that they share compilations.

    Values with one position share a local analysis, and unless `by_level`, so does a column.
    """

    grouped: Patches
    limits: tuple[float, float] = eqx.field(static=True)
    placed: bool = eqx.field(static=True)
    _transforms: dict[str, Transform]
    # Of a tile that is a whole field, if they are needed.
    whole_planes: tuple[Planes, ...]

    def __init__(self, domain: Domain, name: str, positions: Any, by_level: bool, transforms: Mapping[str, Transform]):
        super().__init__(positions, domain.metric)
        self.names = (name,)
        self.whole_planes = ()
        self.limits = domain.bounds.get(name, UNBOUNDED)
        self.placed = name in domain.placed
        self._transforms = {own: transform for own, transform in transforms.items() if own == name}
        keys = np.array(positions)
        if self.space.vertical not in (None, *dict(self.space.periods)) and not by_level:
            keys[:, -1] = 0
        members, order = patches_of(keys)
        spare = -len(members) % 2 ** max(0, len(members).bit_length() - 4)
        self.grouped = Patches(np.pad(members, ((0, spare), (0, 0)), mode="edge"), order)

    @property
    def parts(self) -> dict[str, slice]:
        return {self.names[0]: slice(0, self.size)}

    @property
    def transforms(self) -> Mapping[str, Transform]:
        return self._transforms

    @property
    def placeless(self) -> Int[np.ndarray, " few"]:
        return np.arange(0 if self.placed else self.size)

    @property
    def bounded(self) -> bool:
        return self.limits != UNBOUNDED

    def constrain(self, states: Float[Array, "..."]) -> Float[Array, "..."]:
        return clip(states, self.limits) if self.bounded else states

    def planes(self) -> list[Planes]:
        return list(self.whole_planes)

    def patches(self, side: int, by_level: bool) -> Patches:
        return self.grouped
