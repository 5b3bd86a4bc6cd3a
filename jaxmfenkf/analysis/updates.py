"""Update rules: what the gain multiplies to give the change in each part's anomalies."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmfenkf.analysis.prediction import Observed
from jaxmfenkf.analysis.variate import Perturbation
from jaxmfenkf.core.numerics import anomalies
from jaxmfenkf.observations.noise import Noise


class Update(NamedTuple):
    """
    Attributes:
        deviations: from each part's predictions, the errors, each part's perturbations, and a key.
        square_root: anomalies take the reduced gain, which yields the Kalman covariance without perturbations.
    """

    deviations: Callable[[Sequence[Observed], Noise, Sequence[Perturbation], PRNGKeyArray], list[Observed]]
    square_root: bool = False


def _perturbed(
    seen: Sequence[Observed], noise: Noise, wanted: Sequence[Perturbation], key: PRNGKeyArray
) -> list[Observed]:
    """A control shares the draws of the ensemble above it."""
    *borders, total = itertools.accumulate(len(x) for x in seen[::2])
    draws = jnp.split(noise.sample(key, total), borders)
    return [anomalies(x - size * draws[ensemble]) for x, (size, ensemble) in zip(seen, wanted, strict=True)]


UPDATES = {
    "perturbed": Update(_perturbed),
    "deterministic": Update(lambda seen, *_: [anomalies(x) / 2 for x in seen]),
    "transform": Update(lambda seen, *_: [anomalies(x) for x in seen], square_root=True),
}
