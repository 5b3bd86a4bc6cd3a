"""Keeping a field in its range: by bounds, or by a change of variable under which it needs no clipping."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.core.numerics import as_pytree
from jaxmfenkf.core.stages import Stage

Bounds = Mapping[str, tuple[float | None, float | None]]
UNBOUNDED = (-math.inf, math.inf)


def checked_bounds(name: str, pair: object) -> tuple[float, float]:
    try:
        low, high = (unset if limit is None else float(limit) for limit, unset in zip(pair, UNBOUNDED, strict=True))  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} must be two numbers, (lower, upper), with None for no bound.") from None
    if not low < high:
        raise InputError(
            f"The bounds of {name} are crossed: the lower, {low:g}, is not below the upper, {high:g}. "
            "Write them as (lower, upper)."
        )
    return low, high


def clip(values: Float[Array, "..."], bounds: tuple[float, float]) -> Float[Array, "..."]:
    """Unlike `jnp.clip`, it leaves a value that sits on a bound its whole derivative, and an infinite one as it is."""
    low, high = np.array(bounds, values.dtype)
    if float(low) < bounds[0]:
        low = np.nextafter(low, high)
    if float(high) > bounds[1]:
        high = np.nextafter(high, low)
    library = np if isinstance(values, np.ndarray) else jnp
    inside = library.where(values < low, low, library.where(values > high, high, values))
    return library.where(library.isinf(values), values, inside)


class Transform(Stage):
    """A function of each value, and its inverse."""

    @abstractmethod
    def forward(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """From the field's own values to those that the analysis works on.

        Args:
            values: of any shape, which the result has too.
        """

    @abstractmethod
    def inverse(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """And back.

        Args:
            values: transformed, of any shape.
        """

    def allows(self, values: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
        """Which values a member may start from."""
        with jax.ensure_compile_time_eval():
            return np.isfinite(self.forward(jnp.asarray(values)))


class Log(Transform):
    """For a positive field."""

    def forward(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).tiny))

    def inverse(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.maximum(jnp.exp(values), jnp.finfo(values.dtype).tiny)

    def allows(self, values: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
        return values > 0


class Logit(Transform):
    """For a field that lies between `low` and `high`."""

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def forward(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        limits = jnp.finfo(values.dtype)
        share = jnp.clip((values - self.low) / (self.high - self.low), limits.tiny, 1 - limits.epsneg)
        return jnp.log(share) - jnp.log1p(-share)

    def inverse(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.low + (self.high - self.low) * jax.nn.sigmoid(values)

    def allows(self, values: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
        return (values > self.low) & (values < self.high)


class _Pair(Transform):
    function: Callable
    back: Callable

    def forward(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.function(values)

    def inverse(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.back(values)


def transforms_of(given: Mapping[str, Any] | None, names: Collection[str], bounds: Bounds) -> dict[str, Transform]:
    """From "log", "logit", a pair (forward, inverse) or a Transform, for some of the fields `names`."""
    transforms: dict[str, Transform] = {}
    for name, value in (given or {}).items():
        check_choice("The field in transforms", name, names)
        if isinstance(value, Transform):
            transforms[name] = value
        elif isinstance(value, tuple | list) and len(value) == 2:
            transforms[name] = _Pair(*map(as_pytree, value))
        elif not isinstance(value, str):
            raise InputError(f'The transform of {name} must be "log", "logit" or two functions, (forward, inverse).')
        else:
            check_choice(f"The transform of {name}", value, ["log", "logit"])
            limits: Any = bounds.get(name, UNBOUNDED)
            if value == "logit" and not np.isfinite(limits).all():
                raise InputError(f'"logit" needs a lower and an upper bound. Give both for {name} in `bounds`.')
            transforms[name] = Logit(*limits) if value == "logit" else Log()
    return transforms


def check_transform(name: str, transform: Transform, values: Float[np.ndarray, "..."], whose: str) -> None:
    for value in values[~transform.allows(values)][:1]:
        raise InputError(
            f"{whose}: {name} holds {value:g}, for which its transform, {transform.label}, is not defined. "
            "Start from values strictly inside its range, or use bounds alone."
        )
    with jax.ensure_compile_time_eval():
        sample = jnp.asarray(values.ravel()[:: max(1, values.size // 100)])
        back = transform.inverse(transform.checked("transform", transform.forward(sample), sample))
        if not np.allclose(transform.checked("transform", back, sample), sample, 1e-3, 1e-3 * np.abs(sample).max()):
            raise InputError(f"The inverse of the transform of {name} does not undo it. Give (forward, inverse).")
