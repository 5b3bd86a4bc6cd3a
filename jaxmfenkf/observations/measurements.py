"""What one cycle's record and a whole run's have in common: their arrays, and the checks on them."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmfenkf.core.errors import InputError, array_library, check_range, is_traced
from jaxmfenkf.core.numerics import Module, as_leaf, as_pytree, replace
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.locations import Locations, Status
from jaxmfenkf.observations.angles import Angles

GivenPoints = ArrayLike | Mapping[str, ArrayLike]
Points = Float[Array, "*#cycles count axes"] | dict[str, Float[Array, "*#cycles count"]]

# The number of axes that each array has in one cycle's record. With one more, it varies by cycle.
_RECORD_AXES = {
    "values": 1,
    "indices": 1,
    "error": 1,
    "field": 1,
    "radius": 1,
    "period": 1,
    "given_status": 1,
    "placeless": 1,
    "age": 1,
    "points": 2,
    "covariance": 2,
}
_LOCATION_AXES = {"nodes": 2, "weights": 2, "positions": 2, "status": 1}


class Measurements(Module):
    """
    Attributes:
        field: each value's place in `field_names`.
        radius, period: each value's own localization radius or NaN, and its period or 0.
        given_status: a `Status` that was settled before the run, such as WITHHELD.
        locations, placeless, angles: what `locate` found. `angles` are the stretches of the state that have a period.
    """

    values: Float[Array, "*cycles count"]
    indices: Int[Array, "*#cycles count"] | None
    points: Points | None
    error: Float[Array, "..."] | None
    covariance: Float[Array, "*#cycles count count"] | None
    operator: Callable | None
    transform: Callable | None
    field: Int[Array | np.ndarray, "*#cycles count"] | None
    radius: Float[Array, "*#cycles count"] | None
    period: Float[Array, "*#cycles count"] | None
    given_status: Int[Array, "*#cycles count"] | None
    locations: Locations | None
    placeless: Bool[Array, "*#cycles count"] | None
    age: Float[Array, "*#cycles count"] | None
    field_names: tuple[str, ...] = eqx.field(static=True)
    angles: Angles = eqx.field(static=True)

    def _set(
        self,
        values: ArrayLike,
        has_cycles: bool,
        field: str | Sequence[str] | None,
        indices: ArrayLike | None,
        points: GivenPoints | None,
        operator: Callable | None,
        transform: Callable | None,
        error: ArrayLike | None,
        covariance: ArrayLike | None,
        age: ArrayLike | None,
    ) -> None:
        self.values = as_leaf(values, "values")
        if self.values.ndim != 1 + has_cycles or 0 in self.values.shape:
            wanted = "(cycles, count)" if has_cycles else "(count,)"
            raise InputError(f"values must have shape {wanted}, with NaN where missing, not {self.values.shape}.")
        if indices is not None and points is not None:
            raise InputError("Give `indices` or `points`, not both.")
        if error is not None and covariance is not None:
            raise InputError("Give `error` or `covariance`, not both.")
        if error is None and covariance is None:
            error = 1.0

        self.indices = _whole_numbers(indices)
        self.points = self._checked_points(points)
        self.operator = as_pytree(operator)
        self.transform = as_pytree(transform)
        self.error = as_leaf(error, "error")
        self.covariance = as_leaf(covariance, "covariance")
        self.age = None if age is None else self._for_each_value(age, "age")
        self._set_fields(field)

        # The readers of files, and `locate`, fill these in.
        self.radius = None
        self.period = None
        self.given_status = None
        self.locations = None
        self.placeless = None
        self.angles = ()

        self._check_shapes()
        if not is_traced((self.values, self.error, self.covariance)):
            self._check_numbers()

    def _set_fields(self, field: str | Sequence[str] | None) -> None:
        self.field_names = ()
        self.field = None
        if field is not None:
            of_each = np.full(self.count, field) if isinstance(field, str) else np.asarray(field, str)
            names, numbers = np.unique(of_each, return_inverse=True)
            self.field_names = tuple(names.tolist())
            self.field = numbers.reshape(of_each.shape).astype(np.int32)

    def _for_each_value(self, given: ArrayLike, name: str) -> Float[Array, "*#cycles count"]:
        array = as_leaf(given, name)
        if array.ndim == 0:
            return array * np.ones(self.count, array.dtype)
        return array

    def _checked_points(self, points: GivenPoints | None) -> Points | None:
        if hasattr(points, "keys"):  # A table's columns serve as a dict does.
            columns: dict[str, ArrayLike] = dict(points)  # type: ignore[arg-type]
            return {str(name): self._for_each_value(x, f"points[{name!r}]") for name, x in columns.items()}
        array = as_leaf(points, "points")
        if array is not None and array.ndim == 1:
            return array[:, None]
        return array

    def _check_shapes(self) -> None:
        *cycles, count = self.values.shape

        def check(name: str, array: Array | np.ndarray | None, record: tuple[int, ...]) -> None:
            allowed = {record, (*cycles, *record)}
            if name == "error":
                allowed.add(())
            if array is not None and array.shape not in allowed:
                raise InputError(
                    f"{name} has shape {array.shape}, but values of shape {self.values.shape} need "
                    f"{' or '.join(map(str, sorted(allowed, key=len)))}."
                )

        for name in ("indices", "field", "error", "age"):
            check(name, getattr(self, name), (count,))
        check("covariance", self.covariance, (count, count))
        if isinstance(self.points, dict):
            for name, column in self.points.items():
                check(f"points[{name!r}]", column, (count,))
        elif self.points is not None:
            check("points", self.points, (count, *self.points.shape[-1:]))

    def _check_numbers(self) -> None:
        is_missing = np.isnan(self.values)
        if np.isinf(self.values).any():
            raise InputError("values holds infinity. Mark a missing value with NaN.")
        if self.age is not None and not is_traced(self.age) and np.any(~np.isfinite(self.age) & ~is_missing):
            raise InputError("age must be a number wherever there is a value.")
        if self.error is not None:
            check_range("error, a standard deviation,", np.where(is_missing, 1, self.error), 0)
        elif not _is_covariance(np.asarray(self.covariance, float)):
            raise InputError("covariance must be symmetric and positive definite. Check its entries and their order.")

    @property
    def count(self) -> int:
        return self.values.shape[-1]

    @property
    def varied_radii(self) -> bool:
        return self.radius is not None and self.radius.ndim > 0

    @property
    def linear(self) -> bool:
        return self.operator is None and self.transform is None and self.period is None

    @property
    def status(self) -> Int[Array, "*cycles count"]:
        """All that is known before the forecast: any `Status` but OUTLIER."""
        xp = array_library(self.values, self.given_status, self.locations)
        shape = self.values.shape
        status = xp.zeros(shape, np.int8)
        if self.locations is not None:
            status = xp.broadcast_to(self.locations.status, shape)
        if self.given_status is not None:
            given = xp.broadcast_to(self.given_status, shape)
            # A value that is withheld but lies outside the domain cannot be scored either.
            status = xp.where((given > Status.WITHHELD) | (status == Status.USED), given, status)
        return xp.where(xp.isnan(self.values), np.int8(Status.MISSING), status)

    @property
    def present(self) -> Bool[Array, "*cycles count"]:
        """Where there is a value to use."""
        return self.status == Status.USED

    @abc.abstractmethod
    def networks(self, grid: Geometry) -> Iterator[Float[np.ndarray, "count axes"]]:
        """The positions of the values, once for each different cycle."""

    def map_arrays(self, change: Callable[[Array, int], object]) -> Self:
        """With `change(array, its axes in one record)` in place of every array that has an entry for each value."""
        changed: dict[str, object] = {}
        for name, axes in _RECORD_AXES.items():
            array = getattr(self, name)
            if isinstance(array, dict):
                changed[name] = {key: change(column, 1) for key, column in array.items()}
            elif array is not None:
                changed[name] = change(array, axes)
        if self.locations is not None:
            parts = {name: change(getattr(self.locations, name), axes) for name, axes in _LOCATION_AXES.items()}
            changed["locations"] = self.locations._replace(**parts)  # type: ignore[arg-type]
        return replace(self, **changed)

    def map_cycles(self, change: Callable[[Array], object]) -> Self:
        """The same, of those arrays alone that vary by cycle."""
        return self.map_arrays(lambda array, axes: change(array) if array.ndim > axes else array)


def _is_covariance(matrices: Float[np.ndarray, "*cycles count count"]) -> bool:
    """Judged as correlations, which have no units."""
    variances = np.diagonal(matrices, axis1=-2, axis2=-1)
    if not np.isfinite(matrices).all() or not (variances > 0).all():
        return False
    deviations = np.sqrt(variances)
    correlations = matrices / deviations[..., None] / deviations[..., None, :]
    is_symmetric = np.allclose(correlations, np.swapaxes(correlations, -1, -2), rtol=0, atol=1e-5)
    return bool(is_symmetric and np.linalg.eigvalsh(correlations).min() > 0)


def _whole_numbers(indices: ArrayLike | None) -> Int[Array, "*#cycles count"] | None:
    if indices is None or is_traced(indices):
        return indices  # type: ignore[return-value]
    numbers = np.nan_to_num(as_leaf(jax.device_get(indices), "indices"), nan=-1)
    if np.asarray(indices).dtype == bool:
        raise InputError("indices holds True and False. For a mask of what is observed, give np.flatnonzero(mask).")
    if not np.array_equal(numbers, np.rint(numbers)):
        raise InputError("indices must be whole numbers. For places between nodes, give `points`.")
    return np.clip(numbers, -(2**31), 2**31 - 1).astype(np.int32)
