"""The geometry of a state that carries parameters."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf.geometry.base import Geometry, Patches
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.planes import Planes
from jaxmfenkf.geometry.ranges import UNBOUNDED, Transform, clip


class AugmentedGrid(Geometry):
    """A flattened grid followed by parameters, which have no place. `limits` are their bounds."""

    grid: Geometry
    limits: tuple[tuple[float, float], ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, grid: Geometry, limits: Sequence[tuple[float, float]]):
        self.grid = grid
        self.limits = tuple(limits)
        self.shape = (grid.size + len(limits),)
        self.names = grid.names

    @property
    def own(self) -> Geometry:
        return self.grid

    @property
    def metric(self) -> Metric:
        return self.grid.metric

    @property
    def placeless(self) -> Int[np.ndarray, " few"]:
        return np.concatenate([self.grid.placeless, np.arange(self.grid.size, self.size)])

    @property
    def bounded(self) -> bool:
        return self.grid.bounded or any(pair != UNBOUNDED for pair in self.limits)

    @property
    def parts(self) -> dict[str, slice]:
        return self.grid.parts

    @property
    def transforms(self) -> Mapping[str, Transform]:
        return self.grid.transforms

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.pad(self.grid.nodes(), ((0, len(self.limits)), (0, 0)))

    def constrain(self, states: Float[Array, "... state"]) -> Float[Array, "... state"]:
        if not self.bounded:
            return states
        own = self.grid.constrain(states[..., : self.grid.size])
        parameters = [clip(states[..., self.grid.size + i, None], pair) for i, pair in enumerate(self.limits)]
        return (np if isinstance(states, np.ndarray) else jnp).concatenate([own, *parameters], axis=-1)

    def planes(self) -> list[Planes]:
        return self.grid.planes()

    def patches(self, side: int, by_level: bool) -> Patches:
        members, order = self.grid.patches(side, by_level)
        return Patches(members, np.pad(np.arange(members.size)[order], (0, len(self.limits))))
