"""What each ensemble expects the observations to be."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.numerics import flatten, matmul, member_mean
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.observations.angles import centre, near
from jaxmfenkf.observations.records import Observation


class Prediction(NamedTuple):
    """
    Attributes:
        raw: H of each ensemble.
        seen: the same, with 0 where H is undefined for some member, and with angles on one turn.
        usable: where there is both a value and a prediction.
        values, expected, innovation: the observations, H of the total variate's mean, and their difference.
    """

    raw: Ensembles
    seen: Ensembles
    usable: Bool[Array, " count"]
    values: Float[Array, " count"]
    expected: Float[Array, " count"]
    innovation: Float[Array, " count"]

    def mean_innovations(self, on_total: bool) -> list[Float[Array, " count"]]:
        """The total variate's, and then each ancillary's own unless all are to be centred `on_total`."""
        return [self.innovation, *(self.values - member_mean(x) for x in self.seen.ancillaries if not on_total)]


def observe(
    variate: Variate,
    ensembles: Ensembles,
    observation: Observation,
    grid: Geometry,
    bases: Sequence[Float[Array, "rank count"] | None],
) -> Ensembles:
    """H of every member (Popov et al. 2021, equation 4.7).

    A level with an observed basis is observed without being lifted.
    """
    predicted = []
    for term, own, lifted in zip(variate.terms, ensembles.parts, variate.lift(ensembles).parts, strict=True):
        basis = bases[term.depth - 1] if term.depth else None
        if basis is None:
            predicted.append(observation.predict(grid.untransformed(lifted), grid))
        else:
            predicted.append(matmul(flatten(own), basis))
        chex.assert_shape(predicted[-1], (len(own), observation.count))
    return Ensembles.of_parts(predicted)


def compare(variate: Variate, raw: Ensembles, observation: Observation) -> Prediction:
    defined = jnp.ones(observation.count, bool)
    if observation.operator or observation.transform or observation.given:
        # An operator may be undefined for some member, as a logarithm is, and may well be where nothing was observed.
        defined = jnp.all(jnp.stack([jnp.isfinite(x).all(axis=0) for x in raw.parts]), axis=0)
    seen = raw.map(lambda x: jnp.where(defined[None], x, 0))
    values = observation.values
    if (period := observation.period) is not None:
        middle = centre(seen.principal, period[None])
        seen = seen.map(lambda x: near(x, middle, period[None]))
        values = near(values, middle[0], period)
    expected = variate.mean(seen)
    usable = observation.present & defined
    values = jnp.where(usable, values, expected)
    return Prediction(raw, seen, usable, values, expected, values - expected)
