"""What every gain (Popov et al. 2021, equation 4.8) provides. None is ever formed as a matrix."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxmfenkf.analysis import observing
from jaxmfenkf.analysis.observing import Columns
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.core.numerics import Frozen, as_pytree
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import in_shares

Rows = Float[Array, "rows state"]
# From a function that picks some observations' columns, their taper to some variables, and those variables' rows.
Visit = Callable[[Callable[[Array], Array], Float[Array, "few nodes"], Float[Array, "rows nodes"]], Array]


class Gain(Frozen):
    """It is made from predicted values alone. `on` ties it to the variables that it is to update."""

    prior: Prior

    def on(self, model: Model, columns: Columns) -> Self:
        return self

    @abstractmethod
    def increments(
        self, innovations: Innovations, rows: Rows, climate: Rows | None
    ) -> Float[Array, "innovations state"]:
        """For each innovation, given the rows of G at some variables, and those of the climatology if it counts."""

    @abstractmethod
    def evidence(self, innovation: Float[Array, " count"]) -> Evidence: ...

    @abstractmethod
    def visit(self, function: Visit, rows: Rows) -> Float[Array, "results state"]:
        """`function` over the whole state, a piece at a time. Bind the arrays that it picks from with `Partial`."""


def over_slabs(model: Model | None, function: Callable[..., Array], arrays: tuple, count: int) -> Rows:
    """`function` of as many of the arrays' columns at a time as can be paired with `count` observations."""
    return in_shares(
        model, Partial(lambda function, *own: _slab_by_slab(function, own, count), as_pytree(function)), *arrays, axis=1
    )


def _slab_by_slab(function: Callable[..., Array], arrays: tuple, count: int) -> Float[Array, "results state"]:
    size = arrays[0].shape[1]
    width = min(size, max(1, observing.SLAB_ENTRIES // count))

    def split(array: Array) -> Array:
        return jnp.pad(array, ((0, 0), (0, -size % width))).reshape(len(array), -1, width).swapaxes(0, 1)

    pieces = lax.map(jax.checkpoint(lambda slab: function(*slab)), jax.tree.map(split, arrays))
    return pieces.swapaxes(0, 1).reshape(pieces.shape[1], -1)[:, :size]
