"""What each ensemble expects the observations to be."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.numerics import Ensemble, flatten, matmul, member_mean
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.observations.angles import centre, near
from jaxmfenkf.observations.records import Observation

Observed = Float[Array, "members count"]


class Prediction(NamedTuple):
    """
    Attributes:
        raw: H of each part.
        seen: the same, with 0 where H is undefined for some member, and with angles on one turn.
        usable: where there is both a value and a prediction.
        values, expected, innovation: the observations, H of the total variate's mean, and their difference.
    """

    raw: tuple[Observed, ...]
    seen: list[Observed]
    usable: Bool[Array, " count"]
    values: Float[Array, " count"]
    expected: Float[Array, " count"]
    innovation: Float[Array, " count"]

    def mean_innovations(self, on_total: bool) -> list[Float[Array, " count"]]:
        """The total variate's, and then each ancillary's own unless all are to be centred `on_total`."""
        return [self.innovation, *(self.values - member_mean(x) for x in self.seen[2::2] if not on_total)]


def predict(
    variate: Variate,
    parts: Sequence[Ensemble],
    observation: Observation,
    grid: Geometry,
    bases: Sequence[Float[Array, "rank count"] | None],
) -> Prediction:
    """A level with an observed basis is observed without being lifted."""
    raw = []
    for index, (part, lifted) in enumerate(zip(parts, variate.lift(parts), strict=True)):
        basis = bases[(index - 1) // 2] if index else None
        raw.append(observation.predict(lifted, grid) if basis is None else matmul(flatten(part), basis))
        chex.assert_shape(raw[-1], (len(part), observation.count))
    # An operator may be undefined for some member, as a logarithm is, and may well be where nothing was observed.
    defined = (
        jnp.all(jnp.stack([jnp.isfinite(x).all(axis=0) for x in raw]), axis=0)
        if observation.operator or observation.transform
        else jnp.ones(observation.count, bool)
    )
    seen = [jnp.where(defined[None], x, 0) for x in raw]
    values = observation.values
    if (period := observation.period) is not None:
        middle = centre(seen[0], period[None])
        seen, values = [near(x, middle, period[None]) for x in seen], near(values, middle[0], period)
    expected = variate.mean(seen)
    usable = observation.present & defined
    values = jnp.where(usable, values, expected)
    return Prediction(tuple(raw), seen, usable, values, expected, values - expected)
