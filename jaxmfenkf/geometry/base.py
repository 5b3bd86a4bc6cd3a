"""Where a model's variables sit: what interpolation, localization and bounds need to know."""

import abc
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import Module, as_leaf
from jaxmfenkf.geometry.locations import Locations
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.planes import Planes
from jaxmfenkf.geometry.ranges import Transform


class Patches(NamedTuple):
    """The flat indices in each patch, padded with repeats, and where each variable is found among them."""

    members: Int[np.ndarray, "patches width"]
    order: Int[np.ndarray, " state"] | slice


def patches_of(keys: Float[np.ndarray, "state columns"]) -> Patches:
    """Variables with equal rows share a patch. Those with NaN are in none."""
    placed = np.flatnonzero(~np.isnan(keys[:, 0]))
    placed = placed[np.lexsort(keys[placed].T)]
    opens = np.concatenate([[True], np.any(keys[placed[1:]] != keys[placed[:-1]], axis=1)])
    starts = np.flatnonzero(opens)
    patch = np.cumsum(opens) - 1
    sizes = np.diff(starts, append=len(placed))
    members = placed[starts[:, None] + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)]
    order = np.zeros(len(keys), np.int32)
    order[placed] = patch * sizes.max() + np.arange(len(placed)) - starts[patch]
    return Patches(members.astype(np.int32), order)


class Geometry(Module):
    """To the analysis a state is a plain array: names, masks and coordinates end here.

    Points are in the model's coordinates. Positions are in the units of localization radii.
    """

    shape: eqx.AbstractVar[tuple[int, ...]]
    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def own(self) -> "Geometry":
        """The geometry of the model's own variables, which lead the flat state and are scored."""
        return self

    @property
    def field_size(self) -> int:
        return self.own.size

    @property
    @abc.abstractmethod
    def metric(self) -> Metric: ...

    @abc.abstractmethod
    def nodes(self) -> Float[Array, "state axes"]:
        """The position of every variable, in flat order."""

    @property
    def placeless(self) -> Int[np.ndarray, " few"]:
        """The flat indices of the variables whose position means nothing."""
        return np.zeros(0, int)

    @property
    def bounded(self) -> bool:
        return False

    def constrain(self, states: Float[Array, "..."]) -> Float[Array, "..."]:
        """Each value moved to the nearest that its bounds allow."""
        return states

    @property
    def parts(self) -> dict[str, slice]:
        """Each named field's stretch of the flat state."""
        return {}

    @property
    def transforms(self) -> Mapping[str, Transform]:
        """Of those fields that have one."""
        return {}

    def transformed(self, states: Float[Array, "..."], way: str = "forward") -> Float[Array, "..."]:
        """In the variables that the analysis works on."""
        for name, transform in self.transforms.items():
            own = jnp.asarray(states[..., self.parts[name]])
            changed = transform.checked("transform", getattr(transform, way)(own), own)
            states = jnp.asarray(states).at[..., self.parts[name]].set(changed)
        return states

    def untransformed(self, states: Float[Array, "..."]) -> Float[Array, "..."]:
        """In the model's own variables again, and within their bounds."""
        if self.transforms:
            return self.constrain(self.transformed(states, "inverse"))
        return states

    def bound(self, states: Float[Array, "..."]) -> Float[Array, "..."]:
        """`constrain`, for transformed states."""
        if self.transforms and self.bounded:
            return self.transformed(self.untransformed(states))
        return self.constrain(states)

    def patches(self, side: int, by_level: bool) -> Patches:
        """The variables that share one local analysis. Unless `by_level`, a column does."""
        if side > 1:
            raise InputError("patch above 1 needs a model on a structured grid.")
        return Patches(np.arange(self.size)[:, None], slice(None))

    def planes(self) -> list[Planes]:
        """The fields that lie on structured horizontal grids."""
        return []

    def as_argument(self, state: Float[ArrayLike, "..."]) -> Any:
        """One state as the user's functions take it."""
        return state

    def as_state(self, result: Any, source: str) -> Float[Array, "..."]:
        """What the user's function `source` returned, as one state."""
        state = as_leaf(result, f"{source}'s result")
        if state is None or state.shape != self.shape:
            found = "nothing" if state is None else f"shape {state.shape}"
            raise InputError(
                f"{source} returned {found} for a state of shape {self.shape}. "
                "It must return one value for each variable."
            )
        return state

    def as_states(self, states: Any, name: str) -> Float[Array, "count ..."]:
        """The stack of states that the user gave as `name`."""
        if hasattr(states, "keys"):
            raise InputError(f"{name} holds named fields, so the model needs Fields as its grid.")
        if set(self.names) < set(getattr(states, "dims", ())):
            states = states.transpose(..., *self.names)
        return as_leaf(states, name)


class PlainGeometry(Geometry):
    """One anonymous array, in which points are rows of coordinates. They may be traced."""

    @abc.abstractmethod
    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]: ...

    @abc.abstractmethod
    def bounds(self) -> list[tuple[float, float]]:
        """The domain's extent in each coordinate."""

    @abc.abstractmethod
    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        """Flat indices and weights that interpolate to `positions`."""

    @abc.abstractmethod
    def locate(self, points: Float[np.ndarray, "count axes"]) -> Locations | None:
        """The same on the host, or None if `stencil` is as good."""

    def outside(self, points: Float[np.ndarray, "count axes"]) -> tuple[int, str] | None:
        """The first point outside the domain, and what is wrong with it."""
        low, high = np.array(self.bounds()).T
        slack = 1e-6 * np.maximum(high - low, 1e-30)
        wrong = ~((points >= low - slack) & (points <= high + slack))
        if not wrong.any():
            return None
        row, axis = np.argwhere(wrong)[0]
        message = f"{self.names[axis]} = {points[row, axis]:g} lies outside the domain [{low[axis]:g}, {high[axis]:g}]."
        if len(low) == 2 and ((points[row, ::-1] >= low) & (points[row, ::-1] <= high)).all():
            message += " Are {} and {} swapped?".format(*sorted(self.names))
        return int(row), message
