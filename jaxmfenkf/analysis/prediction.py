"""What each ensemble expects the observations to be."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.numerics import Ensemble, flatten, matmul, member_mean
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.observations.records import Observation

Observed = Float[Array, "members count"]


class Prediction(NamedTuple):
    """
    Attributes:
        raw: H of each part.
        seen, values: the same, and the observations, with 0 where a value is missing.
        innovation: the values less H of the total variate's mean.
    """

    raw: tuple[Observed, ...]
    seen: list[Observed]
    values: Float[Array, " count"]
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
    # An operator may well return NaN where nothing was observed.
    seen = [jnp.where(observation.present[None], x, 0) for x in raw]
    values = jnp.where(observation.present, observation.values, 0)
    return Prediction(tuple(raw), seen, values, values - variate.mean(seen))
