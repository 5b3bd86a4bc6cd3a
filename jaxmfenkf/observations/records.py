"""Measured values, their errors, and the operator that predicts them from a state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmfenkf.core.errors import InputError, check_range, is_traced
from jaxmfenkf.core.numerics import as_leaf, as_pytree, flatten, replace
from jaxmfenkf.geometry.base import Geometry

# The number of axes that each field has in one cycle's record. One more makes it vary by cycle.
_RECORD_AXES = {"values": 1, "indices": 1, "points": 2, "error": 1, "covariance": 2}


class _Measurements(eqx.Module):
    values: Float[Array, "*cycles count"]
    indices: Int[Array, "*#cycles count"] | None
    points: Float[Array, "*#cycles count axes"] | None
    error: Float[Array, "..."] | None
    covariance: Float[Array, "*#cycles count count"] | None
    operator: Callable | None
    transform: Callable | None

    def _set(self, values: Any, leading: int, indices: Any, points: Any, error: Any, covariance: Any) -> None:
        self.values = as_leaf(values)
        if self.values.ndim != leading + 1 or 0 in self.values.shape:
            wanted = "(cycles, count)" if leading else "(count,)"
            raise InputError(f"values must have shape {wanted}, with NaN where missing, not {self.values.shape}.")
        if indices is not None and points is not None:
            raise InputError("Give `indices` or `points`, not both.")
        if error is not None and covariance is not None:
            raise InputError("Give `error` or `covariance`, not both.")
        if indices is not None and not is_traced(indices):
            if not np.array_equal(indices, np.rint(indices)):
                raise InputError("indices must be whole numbers. For places between nodes, give `points`.")
            indices = np.asarray(indices).astype(np.int32)
        points = as_leaf(points)
        self.indices, self.points = (indices, points[:, None] if points is not None and points.ndim == 1 else points)
        self.covariance = as_leaf(covariance)
        self.error = as_leaf(1.0 if error is None and covariance is None else error)
        self._check_shapes()
        if not is_traced((self.values, self.error, self.covariance)):
            self._check_numbers()

    def _check_shapes(self) -> None:
        *cycles, count = self.values.shape
        axes = () if self.points is None else self.points.shape[-1:]
        records = {"indices": (count,), "points": (count, *axes), "error": (count,), "covariance": (count, count)}
        for name, record in records.items():
            field, allowed = (getattr(self, name), {record, (*cycles, *record)} | ({()} if name == "error" else set()))
            if field is not None and field.shape not in allowed:
                raise InputError(
                    f"{name} has shape {field.shape}, but values of shape {self.values.shape} need "
                    f"{' or '.join(map(str, sorted(allowed, key=len)))}."
                )

    def _check_numbers(self) -> None:
        if np.isinf(self.values).any():
            raise InputError("values holds infinity. Mark a missing value with NaN.")
        if self.error is not None:
            check_range("error, a standard deviation,", np.where(np.isnan(self.values), 1, self.error), 0)
            return
        matrices = np.asarray(self.covariance)
        symmetric = np.allclose(matrices, np.swapaxes(matrices, -1, -2), atol=1e-6 * np.abs(matrices).max())
        if not symmetric or not np.linalg.eigvalsh(matrices).min() > 0:
            raise InputError("covariance must be symmetric and positive definite. Check its entries and their order.")

    @property
    def count(self) -> int:
        return self.values.shape[-1]

    @property
    def present(self) -> Bool[Array, "*cycles count"]:
        """Where there is a value to use."""
        return ~jnp.isnan(self.values)

    @property
    def linear(self) -> bool:
        return self.operator is None and self.transform is None

    def check_against(self, grid: Geometry) -> None:
        """Raise InputError unless these can be observations of a state on `grid`."""
        present = True if is_traced(self.values) else ~np.isnan(self.values)

        def place(flat: int) -> str:
            *cycle, column = np.unravel_index(flat, self.values.shape)
            return "".join(f"cycle {c + 1}, " for c in cycle) + f"observation {column}"

        if self.operator is not None:
            shape = eqx.filter_eval_shape(self.operator, jnp.zeros(grid.shape)).shape
            if shape != (self.count,):
                raise InputError(f"operator returned shape {shape}, but each cycle has {self.count} values.")
        elif self.indices is None and self.points is None and self.count != grid.field_size:
            raise InputError(
                f"There are {self.count} values a cycle and {grid.field_size} variables. "
                "Say what is observed with `indices`, `points` or `operator`."
            )
        if self.indices is not None and not is_traced(self.indices):
            indices = np.broadcast_to(self.indices, self.values.shape)
            for flat in np.flatnonzero(((indices < 0) | (indices >= grid.size)) & present)[:1]:
                raise InputError(f"indices, {place(flat)}: {indices.flat[flat]} is not in 0 to {grid.size - 1}.")
        if self.points is not None and self.points.shape[-1] != len(grid.names):
            raise InputError(f"points must have one column for each of {grid.names}, in that order.")
        if self.points is not None and not is_traced((self.points, grid)):
            used = np.flatnonzero(np.broadcast_to(present, self.values.shape))
            points = np.broadcast_to(self.points, (*self.values.shape, len(grid.names)))
            if fault := grid.outside(points.reshape(-1, len(grid.names))[used]):
                raise InputError(f"points, {place(used[fault[0]])}: {fault[1]}")


class Observation(_Measurements):
    """One cycle's record. The arguments are those of `Observations`, without the axis of cycles.

    `duration` is the time since the previous record; None means the problem's interval.
    """

    duration: Any

    def __init__(
        self,
        values: ArrayLike,
        *,
        indices: ArrayLike | None = None,
        points: ArrayLike | None = None,
        operator: Callable | None = None,
        transform: Callable | None = None,
        error: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        duration: ArrayLike | None = None,
    ):
        self.operator, self.transform, self.duration = (as_pytree(operator), as_pytree(transform), as_leaf(duration))
        self._set(values, 0, indices, points, error, covariance)

    def __repr__(self) -> str:
        return f"Observation({self.count} values)"

    def positions(self, grid: Geometry) -> Float[Array, "count axes"]:
        """In grid units."""
        if self.points is not None:
            return grid.positions(jnp.nan_to_num(self.points))
        if self.indices is None and self.operator is not None:
            raise InputError("Localization needs to know where the observations are. Give `points` with `operator`.")
        nodes = grid.nodes().astype(self.values.dtype)
        return nodes[: self.count] if self.indices is None else nodes[self.indices]

    def predict(self, states: Float[Array, "members ..."], grid: Geometry) -> Float[Array, "members count"]:
        """H(x) for each state."""
        if self.operator is not None:
            predicted = jax.vmap(self.operator)(states).astype(states.dtype)
        elif self.points is not None:
            nodes, weights = grid.stencil(self.positions(grid))
            predicted = jnp.sum(flatten(states)[:, nodes] * weights[None], axis=-1)
        else:
            predicted = flatten(states)[:, slice(self.count) if self.indices is None else self.indices]
        return predicted if self.transform is None else self.transform(predicted)


class Observations(_Measurements):
    """Everything observed in a run. Each field but `values` may hold for all cycles or have one entry per cycle.

    A network that changes size is padded with NaN, so that nothing recompiles.

    Args:
        values: (cycles, count), NaN where missing.
        indices: flat indices of the observed variables. With no indices, points or operator, all are observed.
        points: (count, axes) coordinates in the order of the grid's axes, interpolated linearly.
        operator: your own function from one state to `count` values; `points` then only serve localization.
        transform: a function applied to each predicted value, such as `jnp.abs`.
        error: standard deviations: one, one per column, or one per value. 1 by default.
        covariance: a full error covariance instead.
        times: of each cycle since the start, if they are irregular.
    """

    durations: Float[Array, " cycles"] | None

    def __init__(
        self,
        values: ArrayLike,
        *,
        indices: ArrayLike | None = None,
        points: ArrayLike | None = None,
        operator: Callable | None = None,
        transform: Callable | None = None,
        error: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ):
        self.operator, self.transform = as_pytree(operator), as_pytree(transform)
        self._set(values, 1, indices, points, error, covariance)
        self.durations = None if times is None else as_leaf(np.diff(np.asarray(times, float), prepend=0.0))
        if self.durations is not None:
            increasing = np.all(self.durations[1:] > 0) and np.all(self.durations >= 0)
            if self.durations.shape != (self.cycles,) or not increasing:
                raise InputError(f"times must be {self.cycles} increasing numbers from 0 up, one for each cycle.")

    @property
    def cycles(self) -> int:
        return len(self.values)

    @property
    def fixed_network(self) -> bool:
        return not {"indices", "points"} & set(self._by_cycle())

    def _by_cycle(self) -> dict[str, Array]:
        fields = {name: getattr(self, name) for name in _RECORD_AXES}
        return {name: x for name, x in fields.items() if x is not None and x.ndim > _RECORD_AXES[name]}

    def record(self, cycle: ArrayLike) -> Observation:
        """The record of `cycle`, counted from 1."""
        if not is_traced(cycle) and not 1 <= cycle <= self.cycles:  # type: ignore[operator]
            raise InputError(f"There is no cycle {cycle}: these observations cover cycles 1 to {self.cycles}.")

        def pick(field: Any) -> Any:
            return (jnp.asarray(field) if is_traced(cycle) else field)[cycle - 1]

        fields = {name: getattr(self, name) for name in (*_RECORD_AXES, "operator", "transform")}
        fields |= {name: pick(field) for name, field in self._by_cycle().items()}
        duration = None if self.durations is None else pick(self.durations)
        return replace(_BLANK, **fields, duration=duration)

    def first(self, cycles: int) -> "Observations":
        """The first `cycles` records."""
        durations = None if self.durations is None else self.durations[:cycles]
        return replace(self, **{name: x[:cycles] for name, x in self._by_cycle().items()}, durations=durations)

    def padded(self, cycles: int) -> "Observations":
        """Followed by empty records, up to `cycles` in all."""
        rows = np.minimum(np.arange(cycles), self.cycles - 1)
        fields = {name: np.asarray(x)[rows] for name, x in self._by_cycle().items()}
        fields["values"][self.cycles :] = np.nan
        return replace(self, **fields)

    def __repr__(self) -> str:
        return f"Observations({self.cycles} cycles of up to {self.count} values)"


_BLANK = Observation(np.zeros(1))
