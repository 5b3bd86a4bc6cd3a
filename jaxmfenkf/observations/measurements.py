"""What one cycle's record and a whole run's have in common: their arrays, and the checks on them."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmfenkf.core.errors import InputError, check_range, is_traced
from jaxmfenkf.core.numerics import Module, as_leaf, as_pytree, replace
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.locations import Locations, Status

Points = ArrayLike | Mapping[str, ArrayLike]

# The number of axes that each array has in one cycle's record. One more makes it vary by cycle.
_RECORD_AXES = dict.fromkeys(
    ["values", "indices", "error", "field", "radius", "period", "given_status", "placeless", "age"], 1
)
_RECORD_AXES |= {"points": 2, "covariance": 2}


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
    points: Float[Array, "*#cycles count axes"] | dict[str, Float[Array, "*#cycles count"]] | None
    error: Float[Array, "..."] | None
    covariance: Float[Array, "*#cycles count count"] | None
    operator: Callable | None
    transform: Callable | None
    field: Int[Array, "*#cycles count"] | None
    radius: Float[Array, "*#cycles count"] | None
    period: Float[Array, "*#cycles count"] | None
    given_status: Int[Array, "*#cycles count"] | None
    locations: Locations | None
    placeless: Bool[Array, "*#cycles count"] | None
    age: Float[Array, "*#cycles count"] | None
    field_names: tuple[str, ...] = eqx.field(static=True)
    angles: tuple[tuple[int, int, float], ...] = eqx.field(static=True)

    def _set(
        self,
        values: ArrayLike,
        leading: int,
        field: str | Sequence[str] | None,
        indices: ArrayLike | None,
        points: Points | None,
        operator: Callable | None,
        transform: Callable | None,
        error: ArrayLike | None,
        covariance: ArrayLike | None,
        age: ArrayLike | None,
    ) -> None:
        self.values = as_leaf(values, "values")
        if self.values.ndim != leading + 1 or 0 in self.values.shape:
            wanted = "(cycles, count)" if leading else "(count,)"
            raise InputError(f"values must have shape {wanted}, with NaN where missing, not {self.values.shape}.")
        if indices is not None and points is not None:
            raise InputError("Give `indices` or `points`, not both.")
        if error is not None and covariance is not None:
            raise InputError("Give `error` or `covariance`, not both.")
        self.indices, self.points = _whole_numbers(indices), self._points(points)
        self.operator, self.transform = as_pytree(operator), as_pytree(transform)
        self.covariance = as_leaf(covariance, "covariance")
        self.error = as_leaf(1.0 if error is None and covariance is None else error, "error")
        self.field_names, self.field = (), None
        if field is not None:
            each = np.full(self.count, field) if isinstance(field, str) else np.asarray(field, str)
            names, numbers = np.unique(each, return_inverse=True)
            self.field_names, self.field = tuple(names.tolist()), numbers.reshape(each.shape).astype(np.int32)  # type: ignore[assignment]
        self.radius = self.period = self.given_status = self.locations = self.placeless = None
        self.angles = ()
        self.age = as_leaf(age, "age")
        if self.age is not None and self.age.ndim == 0:
            self.age = self.age * np.ones(self.count, self.age.dtype)
        self._check_shapes()
        if not is_traced((self.values, self.error, self.covariance)):
            self._check_numbers()

    def _points(self, points: Points | None) -> Any:
        if hasattr(points, "keys"):
            columns = {str(name): as_leaf(points[name], f"points[{name!r}]") for name in points.keys()}  # type: ignore[union-attr,index]  # noqa: SIM118
            return {name: x * np.ones(self.count, x.dtype) if x.ndim == 0 else x for name, x in columns.items()}
        array = as_leaf(points, "points")
        return array[:, None] if array is not None and array.ndim == 1 else array

    def _check_shapes(self) -> None:
        *cycles, count = self.values.shape
        shaped = {name: (getattr(self, name), (count,)) for name in ("indices", "field", "error", "age")}
        shaped["covariance"] = (self.covariance, (count, count))  # type: ignore[assignment]
        if isinstance(self.points, dict):
            shaped |= {f"points[{name!r}]": (column, (count,)) for name, column in self.points.items()}
        elif self.points is not None:
            shaped["points"] = (self.points, (count, *self.points.shape[-1:]))  # type: ignore[assignment]
        for name, (array, record) in shaped.items():
            allowed = {record, (*cycles, *record)} | ({()} if name == "error" else set())
            if array is not None and array.shape not in allowed:
                raise InputError(
                    f"{name} has shape {array.shape}, but values of shape {self.values.shape} need "
                    f"{' or '.join(map(str, sorted(allowed, key=len)))}."
                )

    def _check_numbers(self) -> None:
        if np.isinf(self.values).any():
            raise InputError("values holds infinity. Mark a missing value with NaN.")
        if self.age is not None and not is_traced(self.age) and np.any(~np.isfinite(self.age) & ~np.isnan(self.values)):
            raise InputError("age must be a number wherever there is a value.")
        if self.error is not None:
            check_range("error, a standard deviation,", np.where(np.isnan(self.values), 1, self.error), 0)
            return
        # Judged as correlations, which have no units.
        matrices = np.asarray(self.covariance, float)
        variances = np.diagonal(matrices, axis1=-2, axis2=-1)
        valid = np.isfinite(matrices).all() and (variances > 0).all()
        if valid:
            correlations = matrices / np.sqrt(variances)[..., None] / np.sqrt(variances)[..., None, :]
            valid = np.allclose(correlations, np.swapaxes(correlations, -1, -2), rtol=0, atol=1e-5)
        if not (valid and np.linalg.eigvalsh(correlations).min() > 0):
            raise InputError("covariance must be symmetric and positive definite. Check its entries and their order.")

    @property
    def count(self) -> int:
        return self.values.shape[-1]

    @property
    def sites(self) -> Locations | None:
        """An earlier name of `locations`."""
        return self.locations

    @property
    def varied_radii(self) -> bool:
        return self.radius is not None and self.radius.ndim > 0

    @property
    def linear(self) -> bool:
        return self.operator is None and self.transform is None and self.period is None

    @property
    def status(self) -> Int[Array, "*cycles count"]:
        """All that is known before the forecast: any `Status` but OUTLIER."""
        library = jnp if is_traced((self.values, self.given_status, self.locations)) else np
        status = library.zeros(self.values.shape, np.int8)
        given = None if self.given_status is None else library.broadcast_to(self.given_status, status.shape)
        if self.locations is not None:
            status = library.broadcast_to(self.locations.status, status.shape)
        if given is not None:
            status = library.where((given > Status.WITHHELD) | (status == Status.USED), given, status)
        return library.where(library.isnan(self.values), np.int8(Status.MISSING), status)

    @property
    def present(self) -> Bool[Array, "*cycles count"]:
        """Where there is a value to use."""
        return self.status == Status.USED

    @abc.abstractmethod
    def networks(self, grid: Geometry) -> Iterator[Float[np.ndarray, "count axes"]]:
        """The positions of the values, once for each different cycle."""

    def _arrays(self, change: Callable[[Array, int], Any]) -> dict[str, Any]:
        """`change(array, its axes in one record)` of everything that has an entry for each value."""
        changed: dict[str, Any] = {}
        for name, axes in _RECORD_AXES.items():
            array = getattr(self, name)
            if isinstance(array, dict):
                changed[name] = {key: change(column, 1) for key, column in array.items()}
            else:
                changed[name] = None if array is None else change(array, axes)
        if self.locations is not None:
            changed["locations"] = Locations(
                *(change(x, axes) for x, axes in zip(self.locations, (2, 2, 2, 1), strict=True))
            )
        return changed

    def _by_cycle(self, change: Callable[[Array], Any]) -> Self:
        return replace(self, **self._arrays(lambda array, axes: change(array) if array.ndim > axes else array))


def _whole_numbers(indices: ArrayLike | None) -> Any:
    if indices is None or is_traced(indices):
        return indices
    numbers = np.nan_to_num(as_leaf(jax.device_get(indices), "indices"), nan=-1)
    if np.asarray(indices).dtype == bool:
        raise InputError("indices holds True and False. For a mask of what is observed, give np.flatnonzero(mask).")
    if not np.array_equal(numbers, np.rint(numbers)):
        raise InputError("indices must be whole numbers. For places between nodes, give `points`.")
    return np.clip(numbers, -(2**31), 2**31 - 1).astype(np.int32)
