"""Quantities that wrap round, such as directions: 359° and 1° are 2° apart."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmfenkf.core.numerics import Ensemble, flatten

# The start, the stop and the period of each stretch of the flat state that holds angles.
Angles = tuple[tuple[int, int, float], ...]


def near(values: Float[Array, "..."], reference: Float[Array, "..."], period: Array | float) -> Float[Array, "..."]:
    """`values`, moved by whole periods to lie nearest `reference`. A period of 0 leaves them as they are."""
    turns = jnp.round((values - reference) / jnp.where(period > 0, period, 1))
    return values - period * turns


def circular_mean(members: Float[Array, "members size"], period: Array | float) -> Float[Array, "1 size"]:
    """On the first member's turn."""
    radians = 2 * jnp.pi / jnp.where(period > 0, period, 1)
    phases = (members - members[:1]) * radians
    sines = jnp.sin(phases).sum(axis=0, keepdims=True)
    cosines = jnp.cos(phases).sum(axis=0, keepdims=True)
    return members[:1] + jnp.arctan2(sines, cosines) / radians


def unwrapped(ensemble: Ensemble, angles: Angles) -> Ensemble:
    """With all members on one turn in each of the stretches `angles`, so that means and covariances make sense."""
    flat = flatten(ensemble)
    for start, stop, period in angles:
        field = flat[:, start:stop]
        flat = flat.at[:, start:stop].set(near(field, circular_mean(field, period), period))
    return flat.reshape(ensemble.shape)
