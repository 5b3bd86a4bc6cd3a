"""Measured values, their errors, and the operator that predicts them from a state."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxmfenkf.core.errors import InputError, is_traced
from jaxmfenkf.core.numerics import Ensemble, as_leaf, flatten, materialize, replace
from jaxmfenkf.geometry.base import Geometry, PlainGeometry
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.measurements import Measurements, Points


class Observation(Measurements):
    """One cycle's record. The arguments are those of `Observations`, without the axis of cycles.

    `duration` is the time since the previous record; None means the problem's interval.
    """

    duration: Scalar | None
    # Which values are not quite H of the state, as at their own time, and what each member predicts beyond H.
    given: tuple[Bool[Array, " count"], Any] | None

    def __init__(
        self,
        values: ArrayLike,
        *,
        field: str | Sequence[str] | None = None,
        indices: ArrayLike | None = None,
        points: Points | None = None,
        operator: Callable | None = None,
        transform: Callable | None = None,
        error: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        duration: ArrayLike | None = None,
        age: ArrayLike | None = None,
    ):
        self.duration = as_leaf(duration, "duration")
        self.given = None
        self._set(values, 0, field, indices, points, operator, transform, error, covariance, age)

    def __repr__(self) -> str:
        return f"Observation({self.count} values)"

    def positions(self, grid: Geometry) -> Float[Array, "count axes"]:
        """In the units of localization radii."""
        if self.locations is not None:
            return jnp.asarray(self.locations.positions)
        if self.points is not None and isinstance(grid.own, PlainGeometry):
            return grid.own.positions(jnp.nan_to_num(self.points))  # type: ignore[arg-type]
        if self.indices is None and self.operator is not None:
            raise InputError("Localization needs to know where the observations are. Give `points` with `operator`.")
        nodes = grid.nodes().astype(jax.dtypes.canonicalize_dtype(self.values.dtype))
        return nodes[: self.count] if self.indices is None else nodes[self.indices]

    def networks(self, grid: Geometry) -> Iterator[Float[np.ndarray, "count axes"]]:
        yield np.asarray(self.positions(grid))[np.asarray(self.present)]

    def predict(self, states: Ensemble, grid: Geometry) -> Float[Array, "members count"]:
        """H(x) for each state."""
        by_name = self.field is not None or isinstance(self.points, dict)
        if self.locations is None and (by_name or not (self.points is None or isinstance(grid.own, PlainGeometry))):
            return locate(self, grid).predict(states, grid)
        if (operator := self.operator) is not None:
            predicted = jax.vmap(lambda state: jnp.asarray(operator(grid.as_argument(state))))(states)
        elif self.locations is not None or self.points is not None:
            nodes, weights = self.locations[:2] if self.locations else grid.own.stencil(self.positions(grid))  # type: ignore[attr-defined]
            corners = flatten(states)[:, nodes]
            if self.period is not None:
                corners = near(corners, corners[..., :1], self.period[None, :, None])
            predicted = jnp.sum(corners * weights[None], axis=-1)
        else:
            predicted = flatten(states)[:, slice(self.count) if self.indices is None else self.indices]
        predicted = predicted if self.transform is None else self.transform(predicted)
        if jnp.iscomplexobj(predicted):
            raise InputError("The observation operator returns complex numbers. Observe their parts separately.")
        return predicted.astype(states.dtype)


class Observations(Measurements):
    """Everything observed in a run. Each argument but `values` may hold for all cycles or have one entry per cycle.

    A network that changes size is padded with NaN, so that nothing recompiles. In `Fields`, a value on land or
    outside the domain is left out and counted.

    Args:
        values: (cycles, count), NaN where missing.
        field: in `Fields`, the name of the observed field, or one name for each column.
        indices: flat indices of the observed variables. With no indices, points or operator, all are observed.
        points: where the values are, interpolated linearly: a dict of (count,) arrays by coordinate name, or
            (count, axes) in the order of the grid's axes.
        operator: your own function from one state to `count` values; `points` then only serve localization.
        transform: a function applied to each predicted value, such as `jnp.abs`.
        error: standard deviations: one, one per column, or one per value. 1 by default.
        covariance: a full error covariance instead.
        times: of each cycle since the start, if they are irregular.
        age: how long before its cycle each value was taken. It counts if the problem has `slots`.

    Example:
        >>> Observations([[12.1, 9.4]], field="temp", points={"lon": [3.5, 4.0], "lat": [52.0, 53.1]}, error=0.3)
        Observations(1 cycles of up to 2 values)
    """

    durations: Float[Array, " cycles"] | None

    def __init__(
        self,
        values: ArrayLike,
        *,
        field: str | Sequence[str] | None = None,
        indices: ArrayLike | None = None,
        points: Points | None = None,
        operator: Callable | None = None,
        transform: Callable | None = None,
        error: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        times: ArrayLike | None = None,
        age: ArrayLike | None = None,
    ):
        self._set(values, 1, field, indices, points, operator, transform, error, covariance, age)
        self.durations = durations_of(times, self.cycles)

    @property
    def cycles(self) -> int:
        return len(self.values)

    @property
    def fixed_network(self) -> bool:
        moving = self._arrays(lambda array, axes: array.ndim > axes)
        return not any(jax.tree.leaves([moving[name] for name in ("indices", "points", "field", "radius", "period")]))

    def record(self, cycle: ArrayLike) -> Observation:
        """The record of `cycle`, counted from 1."""
        if not is_traced(cycle) and not 1 <= cycle <= self.cycles:  # type: ignore[operator]
            raise InputError(f"There is no cycle {cycle}: these observations cover cycles 1 to {self.cycles}.")
        picked = self._picked(cycle)
        fields = {field.name: getattr(picked, field.name) for field in dataclasses.fields(Measurements)}
        return replace(_BLANK, **fields, duration=None if self.durations is None else row_of(self.durations, cycle))

    def networks(self, grid: Geometry) -> Iterator[Float[np.ndarray, "count axes"]]:
        if self.fixed_network:
            yield np.asarray(self.record(1).positions(grid))
        for cycle in range(0 if self.fixed_network else self.cycles):
            yield from self.record(cycle + 1).networks(grid)

    def _picked(self, cycle: ArrayLike) -> Measurements:
        return self._by_cycle(lambda array: row_of(array, cycle))

    def with_error(self, error: ArrayLike) -> "Observations":
        """The same values, with other standard deviations."""
        changed = replace(self, error=as_leaf(error, "error"), covariance=None)
        changed._check_shapes()
        changed._check_numbers()
        return changed

    def first(self, cycles: int) -> "Observations":
        """The first `cycles` records."""
        durations = None if self.durations is None else self.durations[:cycles]
        return replace(self._by_cycle(lambda array: array[:cycles]), durations=durations)

    def padded(self, cycles: int) -> "Observations":
        """Followed by empty records, up to `cycles` in all."""
        rows = np.minimum(np.arange(cycles), self.cycles - 1)
        longer = self._by_cycle(lambda array: np.asarray(array)[rows])
        longer.values[self.cycles :] = np.nan
        return longer

    def __repr__(self) -> str:
        return f"Observations({self.cycles} cycles of up to {self.count} values)"


def row_of(array: Array, cycle: ArrayLike) -> Array:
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
    durations = np.diff(numbers, prepend=0.0) if numbers.shape == (cycles,) else np.full(1, np.nan)
    if not (np.all(durations[1:] > 0) and np.all(durations >= 0) and np.isfinite(durations).all()):
        raise InputError(f"times must be {cycles} increasing numbers from 0 up, one for each cycle.")
    for cycle in np.flatnonzero(durations[1:] < 1e-13 * numbers[1:])[:1]:
        raise InputError(
            f"times: cycles {cycle + 1} and {cycle + 2} are both at {numbers[cycle]:g}, but for rounding. "
            "Put their values in one cycle."
        )
    return as_leaf(durations)


_BLANK = Observation(np.zeros(1))
