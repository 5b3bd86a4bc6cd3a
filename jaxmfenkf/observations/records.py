"""Measured values, their errors, and the operator that predicts them from a state."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Scalar

from jaxmfenkf.core.errors import InputError, array_library, is_traced
from jaxmfenkf.core.numerics import Ensemble, as_leaf, flatten, materialize, replace
from jaxmfenkf.geometry.base import Geometry, PlainGeometry
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.measurements import GivenPoints, Measurements


class External(NamedTuple):
    """Predictions that are not H of the present state: those of another time, or a program's own.

    Attributes:
        where: the values that have one.
        beyond_h: for each ensemble, (members, count): what its members predict, less H of their present states.
    """

    where: Bool[Array | np.ndarray, " count"]
    beyond_h: PyTree


class Observation(Measurements):
    """One cycle's record.

    Args:
        values: (count,), NaN where missing.
        field, indices, points, operator, transform, error, covariance, age: as for `Observations`, with no axis of
            cycles.
        duration: the time since the previous record. None means the problem's interval.
    """

    duration: Scalar | None
    external: External | None

    def __init__(
        self,
        values: ArrayLike,
        *,
        field: str | Sequence[str] | None = None,
        indices: ArrayLike | None = None,
        points: GivenPoints | None = None,
        operator: Callable | None = None,
        transform: Callable | None = None,
        error: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        duration: ArrayLike | None = None,
        age: ArrayLike | None = None,
    ):
        self.duration = as_leaf(duration, "duration")
        self.external = None
        self._set(values, False, field, indices, points, operator, transform, error, covariance, age)

    def __repr__(self) -> str:
        return f"Observation({self.count} values)"

    def positions(self, grid: Geometry) -> Float[Array, "count axes"]:
        """In the units of localization radii."""
        if self.locations is not None:
            return jnp.asarray(self.locations.positions)
        if self.points is not None and not isinstance(self.points, dict) and isinstance(grid.own, PlainGeometry):
            return grid.own.positions(jnp.nan_to_num(self.points))
        if self.indices is None and self.operator is not None:
            raise InputError("Localization needs to know where the observations are. Give `points` with `operator`.")
        nodes = grid.nodes().astype(jax.dtypes.canonicalize_dtype(self.values.dtype))
        return nodes[: self.count] if self.indices is None else nodes[self.indices]

    def networks(self, grid: Geometry) -> Iterator[Float[np.ndarray, "count axes"]]:
        yield np.asarray(self.positions(grid))[np.asarray(self.present)]

    def predict(self, states: Ensemble, grid: Geometry) -> Float[Array, "members count"]:
        """H(x) for each state."""
        if self.locations is None and self._needs_locating(grid):
            return locate(self, grid).predict(states, grid)
        if (operator := self.operator) is not None:
            predicted = jax.vmap(lambda state: jnp.asarray(operator(grid.as_argument(state))))(states)
        elif self.locations is not None or self.points is not None:
            predicted = self._interpolated(states, grid)
        elif self.indices is not None:
            predicted = flatten(states)[:, self.indices]
        else:
            predicted = flatten(states)[:, : self.count]
        if self.transform is not None:
            predicted = self.transform(predicted)
        if jnp.iscomplexobj(predicted):
            raise InputError("The observation operator returns complex numbers. Observe their parts separately.")
        return predicted.astype(states.dtype)

    def _needs_locating(self, grid: Geometry) -> bool:
        """Rows of coordinates on a plain grid can be interpolated as they are, and so may be traced."""
        if self.field is not None or isinstance(self.points, dict):
            return True
        return self.points is not None and not isinstance(grid.own, PlainGeometry)

    def _interpolated(self, states: Ensemble, grid: Geometry) -> Float[Array, "members count"]:
        if self.locations is not None:
            nodes, weights = self.locations[:2]
        else:
            assert isinstance(grid.own, PlainGeometry)
            nodes, weights = grid.own.stencil(self.positions(grid))
        corners = flatten(states)[:, nodes]
        if self.period is not None:
            corners = near(corners, corners[..., :1], self.period[None, :, None])
        return jnp.sum(corners * weights[None], axis=-1)


class Observations(Measurements):
    """Everything observed in a run. Each argument but `values` may hold for all cycles or have one entry per cycle.

    A network that changes size is padded with NaN, so that nothing recompiles. In `Fields`, a value on land or
    outside the domain is left out and counted.

    Args:
        values: (cycles, count), NaN where missing.
        field: in `Fields`, the name of the observed field, or one name for each column.
        indices: (count,), flat indices of the observed variables. With no indices, points or operator, all are.
        points: where the values are, interpolated linearly: a dict of (count,) arrays by coordinate name, or
            (count, axes) in the order of the grid's axes.
        operator: your own function from one state to `count` values; `points` then only serve localization.
        transform: a function applied to each predicted value, such as `jnp.abs`.
        error: standard deviations: one, (count,) or (cycles, count). 1 by default.
        covariance: (count, count), a full error covariance instead.
        times: (cycles,), of each cycle since the start, if they are irregular.
        age: (count,), how long before its cycle each value was taken. It counts if the problem has `slots`.

    Example:
        >>> mf.Observations([[12.1, 9.4]], field="temp", points={"lon": [3.5, 4.0], "lat": [52.0, 53.1]}, error=0.3)
        Observations(1 cycles of up to 2 values)
    """

    durations: Float[Array, " cycles"] | None

    def __init__(
        self,
        values: ArrayLike,
        *,
        field: str | Sequence[str] | None = None,
        indices: ArrayLike | None = None,
        points: GivenPoints | None = None,
        operator: Callable | None = None,
        transform: Callable | None = None,
        error: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        times: ArrayLike | None = None,
        age: ArrayLike | None = None,
    ):
        self._set(values, True, field, indices, points, operator, transform, error, covariance, age)
        self.durations = durations_of(times, self.cycles)

    @property
    def cycles(self) -> int:
        return len(self.values)

    @property
    def fixed_network(self) -> bool:
        varies = self.map_arrays(lambda array, axes: array.ndim > axes)
        return not any(jax.tree.leaves([varies.indices, varies.points, varies.field, varies.radius, varies.period]))

    def record(self, cycle: int | Int[Array, ""]) -> Observation:
        """One cycle's values.

        Args:
            cycle: counted from 1. It may be traced.
        """
        if not is_traced(cycle) and not 1 <= cycle <= self.cycles:
            raise InputError(f"There is no cycle {cycle}: these observations cover cycles 1 to {self.cycles}.")
        picked = self._picked(cycle)
        fields = {field.name: getattr(picked, field.name) for field in dataclasses.fields(Measurements)}
        duration = None if self.durations is None else _row_of(self.durations, cycle)
        return replace(_BLANK, **fields, duration=duration)

    def networks(self, grid: Geometry) -> Iterator[Float[np.ndarray, "count axes"]]:
        if self.fixed_network:
            yield np.asarray(self.record(1).positions(grid))
            return
        for cycle in range(1, self.cycles + 1):
            yield from self.record(cycle).networks(grid)

    def _picked(self, cycle: ArrayLike) -> Measurements:
        return self.map_cycles(lambda array: _row_of(array, cycle))

    def with_error(self, error: ArrayLike) -> "Observations":
        """The same values, with other standard deviations."""
        changed = replace(self, error=as_leaf(error, "error"), covariance=None)
        changed._check_shapes()
        changed._check_numbers()
        return changed

    def first(self, cycles: int) -> "Observations":
        """The first `cycles` records."""
        durations = None if self.durations is None else self.durations[:cycles]
        return replace(self.map_cycles(lambda array: array[:cycles]), durations=durations)

    def padded(self, cycles: int) -> "Observations":
        """Followed by empty records, up to `cycles` in all."""
        rows = np.minimum(np.arange(cycles), self.cycles - 1)
        longer = self.map_cycles(lambda array: np.asarray(array)[rows])
        longer.values[self.cycles :] = np.nan
        return longer

    def __repr__(self) -> str:
        return f"Observations({self.cycles} cycles of up to {self.count} values)"


class RaggedObservations(Observations):
    """For a number of values that changes much from cycle to cycle. Only one record at a time is padded.

    All cycles' values lie end to end. Cycle c has those from `offsets[c − 1]` up to `offsets[c]`, at most `width`.
    """

    offsets: Int[Array | np.ndarray, " cycles+1"]
    width: int = eqx.field(static=True)

    def __init__(
        self, flat: Observations, sizes: Int[np.ndarray, " cycles"], durations: Float[Array, " cycles"] | None
    ):
        """From `flat`, which has them as one cycle."""
        for name, value in vars(flat.map_cycles(lambda array: array[0])).items():
            setattr(self, name, value)
        self.durations = durations
        self.width = max(1, int(sizes.max()))
        self.offsets = np.cumsum([0, *sizes], dtype=np.int32)

    @property
    def cycles(self) -> int:
        return len(self.offsets) - 1

    @property
    def count(self) -> int:
        return self.width

    @property
    def fixed_network(self) -> bool:
        return False

    def _picked(self, cycle: ArrayLike) -> Measurements:
        xp = array_library(cycle, self)
        offsets = xp.asarray(self.offsets)
        entries = offsets[cycle - 1] + xp.arange(self.width)
        taken = xp.minimum(entries, len(self.values) - 1)
        picked = self.map_arrays(lambda array, _: xp.asarray(array)[taken] if array.ndim else array)
        return replace(picked, values=xp.where(entries < offsets[cycle], picked.values, np.nan))

    def first(self, cycles: int) -> "RaggedObservations":
        end = max(1, int(self.offsets[cycles]))
        kept = self.map_arrays(lambda array, _: array[:end] if array.ndim else array)
        durations = None if self.durations is None else self.durations[:cycles]
        return replace(kept, offsets=self.offsets[: cycles + 1], durations=durations)

    def padded(self, cycles: int) -> "RaggedObservations":
        return replace(self, offsets=np.pad(self.offsets, (0, cycles - self.cycles), mode="edge"))


def _row_of(array: Array, cycle: ArrayLike) -> Array:
    """The row of a cycle that is counted from 1, and may be traced."""
    if not is_traced(cycle):
        return array[cycle - 1]
    row = jnp.asarray(array)[cycle - 1]
    # Any kernel that cut the row out for itself would not use the processor's vectors.
    return materialize(row) if jnp.issubdtype(row.dtype, jnp.floating) else row


def durations_of(times: ArrayLike | None, cycles: int) -> Float[Array, " cycles"] | None:
    if times is None:
        return None
    numbers = np.asarray(as_leaf(times, "times"), float)
    unordered = InputError(f"times must be {cycles} increasing numbers from 0 up, one for each cycle.")
    if numbers.shape != (cycles,) or not np.isfinite(numbers).all():
        raise unordered
    durations = np.diff(numbers, prepend=0.0)
    if durations[0] < 0 or np.any(durations[1:] <= 0):
        raise unordered
    is_rounding = durations[1:] < 1e-13 * numbers[1:]
    if is_rounding.any():
        cycle = int(np.argmax(is_rounding))
        raise InputError(
            f"times: cycles {cycle + 1} and {cycle + 2} are both at {numbers[cycle]:g}, but for rounding. "
            "Put their values in one cycle."
        )
    return as_leaf(durations)


_BLANK = Observation(np.zeros(1))
