"""What each ensemble expects the observations to be, and the innovation."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.numerics import flatten, matmul, member_mean
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.observations.angles import circular_mean, near
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.stages.inflations import inflate

Values = Float[Array, " count"]


class Prediction(NamedTuple):
    """
    Attributes:
        raw: H of each ensemble.
        seen: the same, with 0 where H is undefined for some member, and with angles on one turn.
        usable: where there is both a value and a prediction.
        values: y. Where that is not usable, it is the `expected`.
        expected: ȳ, the total variate's mean of the predictions.
    """

    raw: Ensembles
    seen: Ensembles
    usable: Bool[Array, " count"]
    values: Values
    expected: Values

    @property
    def innovation(self) -> Values:
        return self.values - self.expected

    def ancillary_innovations(self) -> list[Values]:
        return [self.values - member_mean(ancillary) for ancillary in self.seen.ancillaries]


def observe(
    variate: Variate,
    ensembles: Ensembles,
    observation: Observation,
    grid: Geometry,
    observed_bases: Sequence[Float[Array, "rank count"] | None] = (),
) -> Ensembles:
    """H(X), H(ΦÛ) and H(ΦU), equation 4.7. A level whose basis has been observed need not be lifted."""
    bases = dict(enumerate(observed_bases, start=1))
    predicted = []
    for term, members, lifted in zip(variate.terms, ensembles.parts, variate.lift(ensembles).parts, strict=True):
        basis = bases.get(term.depth)
        if basis is None or variate.displacements:
            predicted.append(observation.predict(grid.untransformed(lifted), grid))
        else:
            predicted.append(matmul(flatten(members), basis))
        chex.assert_shape(predicted[-1], (len(members), observation.count))
    return Ensembles.of_parts(predicted)


def with_external(
    variate: Variate, predicted: Ensembles, observation: Observation, inflations: Sequence[ArrayLike]
) -> Ensembles:
    """With what each member predicts beyond H. That is inflated as its ensemble was; `inflations` are by depth."""
    if observation.external is None:
        return predicted
    triples = zip(variate.terms, predicted.parts, observation.external.beyond_h.parts, strict=True)
    return Ensembles.of_parts(own + inflate(beyond, inflations[term.partner]) for term, own, beyond in triples)


def compare(variate: Variate, predicted: Ensembles, observation: Observation) -> Prediction:
    is_defined = jnp.ones(observation.count, bool)
    if observation.operator or observation.transform or observation.external:
        # An operator may be undefined for some member, as a logarithm is, and may well be where nothing was observed.
        for members in predicted.parts:
            is_defined &= jnp.isfinite(members).all(axis=0)
    seen = predicted.map(lambda members: jnp.where(is_defined[None], members, 0))

    values = observation.values
    if (period := observation.period) is not None:
        centre = circular_mean(seen.principal, period[None])
        seen = seen.map(lambda members: near(members, centre, period[None]))
        values = near(values, centre[0], period)

    expected = variate.mean(seen)
    usable = observation.present & is_defined
    return Prediction(predicted, seen, usable, jnp.where(usable, values, expected), expected)
