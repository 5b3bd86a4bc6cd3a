"""One ensemble forecast, spread over devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.models.base import InnerProduct, Model, Wrapper
from jaxmfenkf.models.drivers import Drivers, member_keys

_SMALL_STATE = 2**13


class Sharded(Wrapper):
    """`model`, with the members of each forecast, and the variables of each analysis, divided among `devices`.

    The default is every device, those of other `jax.distributed` processes too. Each device chooses the
    steps for its own members. No device holds the whole ensemble, unless a state has at most 8,192 values: then
    that is quicker, and only a localized analysis is divided.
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
        # Only the compiler can divide members unevenly.
        share = _compiled_across_devices if stays_divided(self) else across_devices
        return share(self, Partial(_drive, self.model, duration, drivers), members, keys).reshape(states.shape)


def _drive(model: Model, duration: ArrayLike, drivers: dict[str, Any], members: Array, keys: dict[str, Array]) -> Array:
    return model.drive(members, duration, drivers | keys)


def drive_side_by_side(
    full: Model, level: Model, member: Array, cheap: Array, durations: Sequence[ArrayLike], drivers: Drivers
) -> list[Array]:
    """The forecasts of one `member` of a sharded model and of a `cheap` ensemble. The first device runs that member."""
    assert isinstance(full, Sharded)
    others = full.mesh.size - 1
    level = level.model if isinstance(level, Sharded) else level
    # In cheap members: a finer grid also takes shorter steps.
    full_cost = (full.grid.size / level.grid.size) ** 1.5
    each = min(math.ceil((len(cheap) + full_cost) / (others + 1)), math.ceil(len(cheap) / others))
    on_first = max(len(cheap) - others * each, 0)
    padded = jnp.pad(cheap, [(0, on_first + others * each - len(cheap))] + [(0, 0)] * len(level.shape), mode="edge")
    arrays, rest = eqx.partition((full.model, level, durations, drivers), eqx.is_array)

    def on_device(arrays: PyTree, member: Array, cheap: Array) -> tuple[Array, Array]:
        model, level, (duration, level_duration), drivers = eqx.combine(arrays, rest)
        device = lax.axis_index("members")

        def on_the_first() -> tuple[Array, Array]:
            own = cheap[:each]
            if on_first:
                own = own.at[:on_first].set(level.drive(own[:on_first], level_duration, drivers))
            return model.drive(member, duration, drivers), own

        def on_another() -> tuple[Array, Array]:
            own = lax.dynamic_slice_in_dim(cheap, on_first + (device - 1) * each, each)
            return member, level.drive(own, level_duration, drivers)

        return lax.all_gather(lax.cond(device == 0, on_the_first, on_another), "members")

    everywhere = PartitionSpec()
    run = jax.shard_map(on_device, mesh=full.mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)
    members, pieces = run(arrays, member, padded)
    return [members[0], jnp.concatenate([pieces[0, :on_first], *pieces[1:]])[: len(cheap)]]


def _on_a_mesh(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.empty


def stays_divided(model: Model | None) -> TypeGuard[Sharded]:
    return isinstance(model, Sharded) and model.grid.size > _SMALL_STATE


def divided(model: Model | None, array: Array, axis: int) -> Array:
    """Held in shares along `axis`, if the model's ensembles are. The compiler divides the work around it alike."""
    if not stays_divided(model):
        return array
    return lax.with_sharding_constraint(array, NamedSharding(model.mesh, _along(axis)))


def by_members(model: Model | None, ensemble: Array) -> Array:
    return divided(model, ensemble, 0)


def by_variables(model: Model, ensemble: Array) -> Array:
    """Or still by members, if the shares of the state's first axis would not be those of the flat state."""
    return divided(model, ensemble, int(_flattens(model)))


def as_states(model: Model, rows: Float[Array, "count state"]) -> Float[Array, "count ..."]:
    """Flat rows, which may be divided by variables, in the state's shape."""
    return (rows if _flattens(model) else by_members(model, rows)).reshape(-1, *model.shape)


def _flattens(model: Model) -> bool:
    return not stays_divided(model) or len(model.shape) == 1 or model.shape[0] % model.mesh.size == 0


def picked(model: Model, rows: Float[Array, "rows size"], columns: Int[ArrayLike, " few"]) -> Float[Array, "rows few"]:
    """`rows[:, columns]`. Each device picks from some whole rows, so that none needs all of them."""
    return divided(model, by_members(model, by_members(model, divided(model, rows, 1))[:, columns]), 1)


def _along(axis: int) -> PartitionSpec:
    return PartitionSpec(*[None] * axis, "members")


def across_devices(model: Model | None, function: Callable[..., Array], *arrays: Any, axis: int = 0) -> Array:
    """`function(*arrays)`, for one that treats each index of `axis` apart. A `Sharded` model's devices share them.

    Other arrays that it indexes must be bound to it with `Partial`. One that it closes over keeps the outer mesh in
    its type if it stems from an earlier share, and JAX then refuses to index it.
    """
    if not isinstance(model, Sharded):
        return function(*arrays)
    size = jax.tree.leaves(arrays)[0].shape[axis]
    share = -(-size // model.mesh.size)
    if stays_divided(model):
        return _of_own_shares(model, function, arrays, axis, size, share)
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


def _of_own_shares(
    model: Sharded, function: Callable[..., Array], arrays: Any, axis: int, size: int, share: int
) -> Array:
    """The spare places of the last shares repeat the first entry, since `function` may not take zeros."""
    bound, rest = eqx.partition(function, _on_a_mesh)
    spare = share * model.mesh.size - size

    def padded(array: Array) -> Array:
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array[np.arange(size + spare) % size]
        return jnp.pad(divided(model, array, axis), [(0, spare * (own == axis)) for own in range(array.ndim)])

    def on_device(bound: Any, firsts: Any, own: Any) -> Array:
        real = lax.axis_index("members") * share + jnp.arange(share) < size

        def filled(array: Array, first: Array) -> Array:
            return jnp.where(real.reshape([-1 if i == axis else 1 for i in range(array.ndim)]), array, first)

        return eqx.combine(bound, rest)(*(jax.tree.map(filled, own, firsts) if spare else own))

    firsts = jax.tree.map(lambda x: lax.slice_in_dim(x, 0, 1, axis=axis), arrays) if spare else None
    everywhere, along = PartitionSpec(), _along(axis)
    shares = jax.shard_map(
        on_device, mesh=model.mesh, in_specs=(everywhere, everywhere, along), out_specs=along, check_vma=False
    )
    results = shares(bound, firsts, jax.tree.map(padded, arrays) if spare else arrays)
    return lax.slice_in_dim(results, 0, size, axis=axis)


_compiled_across_devices = compiled(across_devices)
