"""Quantities that wrap round, such as directions: 359° and 1° are 2° apart."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.numerics import Ensemble, flatten

Angles = Sequence[tuple[int, int, float]]  # stretches of the flat state, with their periods


def near(values: Float[Array, "..."], reference: Float[Array, "..."], period: ArrayLike) -> Float[Array, "..."]:
    """`values`, moved by whole periods to lie nearest `reference`. A period of 0 leaves them as they are."""
    return values - period * jnp.round((values - reference) / jnp.where(period > 0, period, 1))  # type: ignore[operator]


def centre(members: Float[Array, "members size"], period: ArrayLike) -> Float[Array, "1 size"]:
    """The circular mean, on the first member's turn."""
    radians = 2 * jnp.pi / jnp.where(period > 0, period, 1)  # type: ignore[operator]
    phases = (members - members[:1]) * radians
    return members[:1] + jnp.arctan2(*(f(phases).sum(axis=0, keepdims=True) for f in (jnp.sin, jnp.cos))) / radians


def unwrapped(ensemble: Ensemble, angles: Angles) -> Ensemble:
    """With all members on one turn in each of the stretches `angles`, so that means and covariances make sense."""
    flat = flatten(ensemble)
    for start, stop, period in angles:
        flat = flat.at[:, start:stop].set(near(flat[:, start:stop], centre(flat[:, start:stop], period), period))
    return flat.reshape(ensemble.shape)
