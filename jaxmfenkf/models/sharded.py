"""One ensemble forecast, spread over devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.models.base import InnerProduct, Model, Wrapper
from jaxmfenkf.models.drivers import member_keys


class Sharded(Wrapper):
    """`model`, with the members of each forecast, and the places of a localized analysis, divided among `devices`.

    The default is every device, those of other `jax.distributed` processes too. Each device chooses the
    steps for its own members, and receives the whole ensemble afterwards.
    """

    mesh: Mesh = eqx.field(static=True)

    def __init__(self, model: Model, devices: Sequence[jax.Device] | None = None):
        self.model = model
        self.mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("members",))

    def inner_product(self, name: str | None = None) -> InnerProduct:
        return self.model.inner_product(name)

    def check(self, state: Float[Array, "..."], duration: float, **drivers: ArrayLike) -> None:
        self.model.check(state, duration, **drivers)

    def resized(self, shape: tuple[int, ...]) -> "Sharded":
        return Sharded(self.model.resized(shape), list(self.mesh.devices))

    def advance(self, states: Float[ArrayLike, "..."], duration: ArrayLike, **drivers: Any) -> Float[Array, "..."]:
        states = self._checked(states)
        members = states.reshape(-1, *self.shape)
        keys = (
            {"key": member_keys(drivers["key"], states.shape[: -len(self.shape)]).reshape(-1)}
            if "key" in drivers
            else {}
        )
        return in_shares(self, Partial(_drive, self.model, duration, drivers), members, keys).reshape(states.shape)


def _drive(model: Model, duration: ArrayLike, drivers: dict[str, Any], members: Array, keys: dict[str, Array]) -> Array:
    return model.drive(members, duration, drivers | keys)


def _on_a_mesh(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.empty


def in_shares(model: Model, function: Callable[..., Array], *arrays: Any, axis: int = 0) -> Array:
    """`function(*arrays)`, for one that treats each index of `axis` apart. A `Sharded` model's devices share them.

    Other arrays that it indexes must be bound to it with `Partial`. One that it closes over keeps the outer mesh in
    its type if it stems from an earlier share, and JAX then refuses to index it.
    """
    if not isinstance(model, Sharded):
        return function(*arrays)
    size = jax.tree.leaves(arrays)[0].shape[axis]
    share = -(-size // model.mesh.size)
    # The last shares overlap those before them, so that nothing has to be padded.
    starts = np.minimum(share * np.arange(model.mesh.size), size - share)
    fresh = np.diff(starts + share, prepend=0)
    bound, rest = eqx.partition(function, _on_a_mesh)

    # Each device takes its share itself. Declaring the input sharded would spread to the whole analysis,
    # whose many small collectives cost more than they save.
    def on_device(bound: Any, *whole: Any) -> Array:
        start = jnp.asarray(starts)[lax.axis_index("members")]
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, share, axis), whole)
        return lax.all_gather(eqx.combine(bound, rest)(*own), "members")

    everywhere = PartitionSpec()
    shares = jax.shard_map(on_device, mesh=model.mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)
    pieces = zip(shares(bound, *arrays), fresh, strict=True)
    return jnp.concatenate([lax.slice_in_dim(x, share - count, share, axis=axis) for x, count in pieces], axis)
