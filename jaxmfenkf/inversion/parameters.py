"""A prior as the user gives it, and as one array in the variables that the update works on."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError, check_choice, is_traced
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.geometry.ranges import Transform, check_transform, checked_bounds, transforms_of
from jaxmfenkf.geometry.roles import role_of

_WHOLE = "the prior"


@dataclasses.dataclass
class Parameters:
    """
    Attributes:
        arrays: each part of the prior, with members first, and 0 where all of them are NaN.
        gaps: for the parts that have such cells, which those are.
        labels: the prior, if it is a Dataset or a DataArray, with members first.
    """

    arrays: dict[str, Any]
    bounds: dict[str, tuple[Any, Any]]
    transforms: dict[str, Transform]
    gaps: dict[str, np.ndarray]
    labels: Any

    @classmethod
    def of(cls, prior: Any, bounds: Any, transforms: Any) -> "Parameters":
        labels = _members_first(prior) if hasattr(prior, "dims") else None
        if isinstance(prior, Mapping):
            given = {str(name): getattr(x, "values", x) for name, x in (prior if labels is None else labels).items()}
        else:
            given = {_WHOLE: prior if labels is None else labels.values}
            bounds, transforms = (x if x is None else {_WHOLE: x} for x in (bounds, transforms))
        if not all(isinstance(x, Mapping | None) for x in (bounds, transforms)):
            raise InputError("With a prior by names, bounds and transforms are dicts by those names.")
        arrays = {name: as_leaf(x, name) for name, x in given.items()}
        counts = {name: len(x) if x.ndim else 0 for name, x in arrays.items()}
        if len(set(counts.values())) != 1 or min(counts.values()) < 2:
            found = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(
                f"The prior needs one row for each member, at least two, in every part: {found or 'it is empty'}."
            )
        for name in bounds or {}:
            check_choice("The parameter in bounds", name, arrays)
        limits = {name: _limits(name, pair, arrays[name].shape[1:]) for name, pair in (bounds or {}).items()}
        single = {name: pair for name, pair in limits.items() if not np.ndim(pair[0])}
        parameters = cls(arrays, limits, transforms_of(transforms, arrays, single), {}, labels)
        for name in (name for name, x in arrays.items() if not is_traced(x)):
            parameters._check(name)
        return parameters

    def _check(self, name: str) -> None:
        values = known = np.asarray(self.arrays[name])
        if not np.isfinite(np.sum(values)):
            self.gaps[name] = np.isnan(values).all(axis=0)
            if (faulty := ~np.isfinite(values) & ~self.gaps[name][None]).any():
                raise InputError(
                    f"Member {np.argwhere(faulty)[0][0]} of {name} holds NaN or infinity, where others have a value."
                )
            self.arrays[name], known = np.nan_to_num(values), values[~np.isnan(values)]
        if name in self.transforms:
            check_transform(name, self.transforms[name], known, "The prior")

    @property
    def members(self) -> int:
        return len(next(iter(self.arrays.values())))

    @property
    def slices(self) -> dict[str, slice]:
        borders = [0, *itertools.accumulate(math.prod(x.shape[1:]) for x in self.arrays.values())]
        return {name: slice(*pair) for name, pair in zip(self.arrays, itertools.pairwise(borders), strict=True)}

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(np.float32, *(x.dtype for x in self.arrays.values()))

    def _clipped(self, name: str, values: Any) -> Any:
        if name not in self.bounds:
            return values
        low, high = (
            np.reshape(x, (1,) * (values.ndim - np.ndim(x)) + np.shape(x)).astype(values.dtype)
            for x in self.bounds[name]
        )
        return jnp.where(values < low, low, jnp.where(values > high, high, values))

    def _transformed(self, name: str, values: Any) -> Any:
        values = self._clipped(name, values)
        return self.transforms[name].forward(jnp.asarray(values)) if name in self.transforms else values

    def packed(self, on_host: bool) -> Float[Any, "members parameters"]:
        """A copy for the update to use up, or `on_host` perhaps a read-only view."""
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)
        parts = [self._transformed(name, x).reshape(self.members, -1) for name, x in self.arrays.items()]
        if on_host:
            whole = np.concatenate(parts, axis=1, dtype=dtype) if len(parts) > 1 else np.asarray(parts[0], dtype).view()
            whole.flags.writeable = len(parts) > 1
            return whole
        return jnp.concatenate(parts, axis=1, dtype=dtype) if len(parts) > 1 else jnp.array(parts[0], dtype)

    def named(self, packed: Any) -> dict[str, Any]:
        """In the parameters' own values, and within their bounds."""
        named = {}
        for name, own in self.slices.items():
            values = (packed if len(self.arrays) == 1 else packed[:, own]).reshape(
                len(packed), *self.arrays[name].shape[1:]
            )
            named[name] = self._clipped(
                name, self.transforms[name].inverse(values) if name in self.transforms else values
            )
        return named

    def bounded(self, packed: Any) -> Any:
        if not self.bounds:
            return packed
        parts = [self._transformed(name, x).reshape(len(packed), -1) for name, x in self.named(packed).items()]
        return jnp.concatenate(parts, axis=1)

    def as_argument(self, named: dict[str, Any]) -> Any:
        named = {name: jnp.where(self.gaps[name][None], 0, x) if name in self.gaps else x for name, x in named.items()}
        return named.get(_WHOLE, named)

    def row(self, number: int) -> Any:
        """One member of the prior, as a function takes it, in all of its digits."""
        row = {name: np.asarray(x[number]) for name, x in self.arrays.items()}
        for name, (low, high) in self.bounds.items():
            row[name] = np.where(self.gaps.get(name, False), 0, np.clip(row[name], low, high)).astype(row[name].dtype)
        return row.get(_WHOLE, row)

    def as_given(self, named: dict[str, Any], kept: np.ndarray | None) -> Any:
        """Of the members that were `kept`, or with None of one that stands for all."""
        named = dict(named)
        for name, gaps in self.gaps.items():
            named[name] = (jnp if is_traced(named) else np).where(
                gaps if kept is None else gaps[None], np.nan, named[name]
            )
        if self.labels is None or is_traced(named):
            return named.get(_WHOLE, named)
        first = next(iter(self.labels.values())) if isinstance(self.labels, Mapping) else self.labels
        labels = self.labels.isel({first.dims[0]: 0 if kept is None else kept}, drop=True)
        return labels.copy(data=jax.tree.map(np.asarray, named.get(_WHOLE, named)))


def _members_first(prior: Any) -> Any:
    dims = [dim for dim in prior.dims if role_of(dim) == "member"] or ([] if isinstance(prior, Mapping) else prior.dims)
    if not dims or (isinstance(prior, Mapping) and not all(dims[0] in x.dims for x in prior.values())):
        raise InputError("Every variable of the prior needs a dimension named `member`.")
    return prior.transpose(dims[0], ...)


def _limits(name: str, pair: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not any(np.ndim(x) for x in pair):
        return checked_bounds(name, pair)
    try:
        low, high = (
            np.broadcast_to(np.asarray(unset if x is None else x, float), shape)
            for x, unset in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except ValueError:
        raise InputError(f"The bounds of {name} must be numbers, or have its shape, {shape}.") from None
    if not np.all(low < high):
        raise InputError(f"The bounds of {name} are crossed. Write them as (lower, upper).")
    return low, high
