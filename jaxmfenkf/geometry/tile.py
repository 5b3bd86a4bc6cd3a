"""Some of one field's values, analysed apart from the rest."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf.geometry.base import Geometry, Patches, patches_of
from jaxmfenkf.geometry.bounds import UNBOUNDED, clip
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.metric import Metric


def by_column(domain: Domain, name: str) -> Int[np.ndarray, " wet"]:
    """The flat indices of a field's wet values, with those that share a horizontal place together."""
    layout = domain.layouts[name]
    axes = sorted(range(len(layout.dims)), key=lambda axis: layout.dims[axis] not in layout.horizontal_dims)
    return np.arange(layout.wet.size, dtype=np.int32).reshape(layout.shape).transpose(axes)[layout.wet.transpose(axes)]


class Tile(Geometry):
    """Everything that differs between tiles is an array of a rounded size, so that they share compilations."""

    positions: Float[Array, "state axes"]
    grouped: Patches
    space: Metric = eqx.field(static=True)
    limits: tuple[float, float] = eqx.field(static=True)
    placed: bool = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, domain: Domain, name: str, indices: Int[np.ndarray, " state"], by_level: bool):
        self.positions, self.space = domain.at_indices(name, indices).positions, domain.metric
        self.limits, self.placed = domain.bounds.get(name, UNBOUNDED), name in domain.placed
        self.shape, self.names = (len(indices),), ()
        keys = np.array(self.positions)
        if self.space.vertical not in (None, *dict(self.space.periods)) and not by_level:
            keys[:, -1] = 0
        members, order = patches_of(keys)
        spare = -len(members) % 2 ** max(0, len(members).bit_length() - 4)
        self.grouped = Patches(np.pad(members, ((0, spare), (0, 0)), mode="edge"), order)

    @property
    def metric(self) -> Metric:
        return self.space

    @property
    def placeless(self) -> Int[np.ndarray, " few"]:
        return np.arange(0 if self.placed else self.size)

    @property
    def bounded(self) -> bool:
        return self.limits != UNBOUNDED

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.asarray(self.positions)

    def constrain(self, states: Float[Array, "..."]) -> Float[Array, "..."]:
        return clip(states, self.limits) if self.bounded else states

    def patches(self, side: int, by_level: bool) -> Patches:
        return self.grouped
