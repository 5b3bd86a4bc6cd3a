"""The error in what a level cannot hold, such as the small scales of a coarse grid.

An anchored filter takes its covariance from a level, and so would take the rest of the state for certain. Instead,
that rest is given an error with the pattern that it has in the problem's own states. A factor on that variance is
learned from the innovations. No gain can correct this error, so to the analysis it is a part of R.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import Ensemble, State, anomalies, member_sum, safe_sqrt, scaled_anomalies
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.hierarchy import children
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import StateMap
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation

_SAMPLES = 32
# At the largest factor, the estimate and the truth are two independent states.
_LEAST_FACTOR = 1e-4
_LARGEST_FACTOR = 2.0
# The factor goes a quarter of the way to each cycle's estimate, and less where the observations say little of it.
_CYCLES = 4
_PRIOR_INFORMATION = 10


class UnresolvedPattern(NamedTuple):
    """
    Attributes:
        samples: centred, in the variables that the analysis works on.
        variance: of each variable in those.
    """

    samples: Ensemble
    variance: State

    def observed(self, mean: State, observation: Observation, grid: Geometry) -> Float[Array, "samples count"]:
        """By how much each sample changes the values that `mean` predicts."""
        if observation.linear and not grid.transforms:
            return observation.predict(self.samples, grid)
        predicted = observation.predict(grid.untransformed(mean[None] + self.samples), grid)
        if observation.period is not None:
            predicted = near(predicted, predicted[:1], observation.period[None])
        return anomalies(jnp.where(jnp.isfinite(predicted).all(axis=0, keepdims=True), predicted, 0))

    def state_variance(self, mean: State, grid: Geometry, factor: Scalar) -> State:
        """In the model's own variables."""
        if not grid.transforms:
            return factor * self.variance
        states = grid.untransformed(mean[None] + safe_sqrt(factor) * self.samples)
        return member_sum(scaled_anomalies(states) ** 2)


def unresolved_pattern(levels: Sequence[Level], grid: Geometry, states: Ensemble) -> UnresolvedPattern | None:
    """What the largest of the levels loses of some `states` of the full model. None if it loses nothing."""
    depth = max(children(levels, 0), key=lambda depth: levels[depth - 1].model.grid.size)
    level = levels[depth - 1]
    if level.model.grid.size >= grid.size or len(states) < 2:
        return None
    return _pattern(level.project, level.lift, grid, states[:: math.ceil(len(states) / _SAMPLES)])


@compiled
def _pattern(project: StateMap, lift: StateMap, grid: Geometry, states: Ensemble) -> UnresolvedPattern:
    states = grid.transformed(states)
    samples = anomalies(states - lift(project(states)))
    return UnresolvedPattern(samples, member_sum(scaled_anomalies(samples) ** 2))


class UnresolvedError(NamedTuple):
    """At one record's observations: the pattern's samples, and the factor on their variance."""

    samples: Float[Array, "samples count"]
    factor: Scalar

    @property
    def pattern(self) -> Float[Array, " count"]:
        return member_sum(scaled_anomalies(self.samples) ** 2)

    @property
    def variance(self) -> Float[Array, " count"]:
        return self.factor * self.pattern

    def next_factor(self, noise: Noise, innovation: Float[Array, " count"], residual: Float[Array, " count"]) -> Scalar:
        """The product of innovation and analysis residual has the mean R (Desroziers et al. 2005).

        Args:
            noise: R, with this error in it.
        """
        variance = noise.deviation**2
        weights = jnp.where(noise.used, self.pattern / variance, 0)
        excess = jnp.where(noise.used, innovation * residual / variance - 1, 0)
        step = jnp.sum(weights * excess) / (_CYCLES * (jnp.sum(weights**2) + _PRIOR_INFORMATION))
        factor = jnp.clip(self.factor + jnp.nan_to_num(step), _LEAST_FACTOR, _LARGEST_FACTOR)
        return factor.astype(self.factor.dtype)


def draws_of(samples: Float[Array, "samples ..."], factor: Scalar, count: int) -> Float[Array, "count ..."]:
    """`count` centred errors, at the size that `factor` gives them."""
    return safe_sqrt(factor) * anomalies(samples[jnp.arange(count) % len(samples)])
