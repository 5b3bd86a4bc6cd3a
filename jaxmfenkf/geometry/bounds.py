"""The least and the most that a variable may be."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmfenkf.core.errors import InputError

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
    low = np.nextafter(low, high) if float(low) < bounds[0] else low
    high = np.nextafter(high, low) if float(high) > bounds[1] else high
    library = np if isinstance(values, np.ndarray) else jnp
    inside = library.where(values < low, low, library.where(values > high, high, values))
    return library.where(library.isinf(values), values, inside)
