"""One ensemble forecast, spread over devices."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.grids import Geometry
from jaxmfenkf.models.base import InnerProduct, Model


class Sharded(Model):
    """`model`, with the members of each forecast divided among `devices`.

    The default is every device, those of other `jax.distributed` processes too. Each device chooses the
    steps for its own members, and receives the whole ensemble afterwards.
    """

    model: Model
    mesh: Mesh = eqx.field(static=True)

    def __init__(self, model: Model, devices: Sequence[Any] | None = None):
        self.model = model
        self.mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("members",))

    @property
    def grid(self) -> Geometry:
        return self.model.grid

    def inner_product(self, name: str | None = None) -> InnerProduct:
        return self.model.inner_product(name)

    def check(self, state: Float[Array, "..."], duration: float) -> None:
        self.model.check(state, duration)

    def resized(self, shape: tuple[int, ...]) -> "Sharded":
        return Sharded(self.model.resized(shape), list(self.mesh.devices))

    def advance(self, states: Float[ArrayLike, "..."], duration: ArrayLike) -> Float[Array, "..."]:
        states = self._checked(states)
        members = states.reshape(-1, *self.shape)
        spare = -len(members) % self.mesh.size
        padded = jnp.concatenate([members, jnp.repeat(members[-1:], spare, axis=0)])
        arrays, rest = eqx.partition((self.model, duration), eqx.is_array)

        # Each device takes its share itself. Declaring the input sharded would spread to the analysis,
        # whose many small collectives cost more than they save.
        def advance_own(everyone: Array, arrays: Any) -> Array:
            model, span = eqx.combine(arrays, rest)
            share = len(everyone) // self.mesh.size
            own = lax.dynamic_slice_in_dim(everyone, lax.axis_index("members") * share, share)
            return lax.all_gather(model.advance(own, span), "members", tiled=True)

        whole = PartitionSpec()
        advance = jax.shard_map(advance_own, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return advance(padded, arrays)[: len(members)].reshape(states.shape)
