"""The rank histogram filter (Anderson 2010), with bounds (Anderson 2022, 2023).

Its prior for an observed quantity is not Gaussian. The N sorted members cut the line into N + 1 equally likely bins:
uniform between two members, and normal in the two tails, which end at the quantity's bounds. Each bin is weighted by
the likelihood, and each member moves to the posterior's quantile that it had in the prior.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float, Scalar
from scipy import special

from jaxmfenkf.core.numerics import safe_sqrt
from jaxmfenkf.stages.analyses import Analysis, AnalysisContext, Members, Sample, serially

# In standard deviations: a tail is taken to end this far out, and is a point if it is narrower than this.
_FAR = 40.0
_NARROW = 1e-2
# Below this logarithm, a probability is too small for float32.
_LEAST_LOG = -70.0


class RankHistogram(Analysis):
    """The rank histogram filter, one value at a time. It suits skewed and bounded quantities, with 30 members or more.

    A field that has `bounds` is regressed on its members' ranks, so it stays within them and needs no clipping.
    """

    def __call__(self, ensemble: Members, context: AnalysisContext) -> Members:
        size = ensemble.shape[1]
        joint = jnp.hstack([ensemble, context.predicted])

        def posterior(prior: Sample, number: Array, lower: Scalar | float, upper: Scalar | float) -> Sample:
            return _posterior(prior, context.values[number], context.error[number], lower, upper)

        if context.bounds is None or context.value_bounds is None:
            joint = serially(joint, context, lambda prior, number: posterior(prior, number, -np.inf, np.inf) - prior)
            return joint[:, :size]

        lower, upper = (jnp.concatenate(pair) for pair in zip(context.bounds, context.value_bounds, strict=True))
        scales = jax.vmap(_NormalScores.of)(joint.T, lower, upper)

        def increments_of_scores(scores: Sample, number: Array) -> Sample:
            scale = jax.tree.map(lambda x: x[size + number], scales)
            return scale.scores_of(posterior(scale.values_of(scores), number, scale.lower, scale.upper)) - scores

        scores = serially(jax.vmap(_NormalScores.scores_of)(scales, joint.T).T, context, increments_of_scores)
        return jax.vmap(_NormalScores.values_of)(scales, scores.T).T[:, :size]


def _quantiles(members: int) -> Float[np.ndarray, " members"]:
    return np.arange(1, members + 1) / (members + 1)


def _posterior(prior: Sample, value: Scalar, error: Scalar, lower: Scalar | float, upper: Scalar | float) -> Sample:
    # In units of the prior's spread, about its mean.
    mean = prior.mean()
    spread = safe_sqrt(prior.var(ddof=1))
    unit = jnp.where(spread > 0, spread, error)
    order = jnp.argsort(prior)
    members = (prior[order] - mean) / unit
    value = (value - mean) / unit
    error = error / unit

    # The upper tail is the lower one of the mirrored quantity.
    mirror = np.array([1, -1], prior.dtype)
    ends = mirror * jnp.stack([members[0], members[-1]])
    gaps = jnp.stack([prior.min() - lower, upper - prior.max()])
    gaps = jnp.clip(gaps, 0, unit * (jnp.abs(value) + _FAR)) / unit
    tails = jax.vmap(functools.partial(_Tail.of, error=error, members=len(prior)))(ends, gaps, mirror * value)

    log_likelihoods = -(((value - members) / error) ** 2) / 2
    log_bins = jnp.logaddexp(log_likelihoods[:-1], log_likelihoods[1:]) - math.log(2)
    masses = jax.nn.softmax(jnp.concatenate([tails.log_likelihood[:1], log_bins, tails.log_likelihood[1:]]))
    below_members = jnp.cumsum(masses)[:-1]

    quantiles = _quantiles(len(prior)).astype(prior.dtype)
    from_outside = np.stack([quantiles, 1 - quantiles])
    tail_masses = jnp.stack([masses[0], masses[-1]])[:, None]
    in_tails = jax.vmap(_Tail.quantile)(tails, from_outside / jnp.maximum(tail_masses, from_outside))
    moved = jnp.interp(quantiles, below_members, members)
    moved = jnp.where(from_outside[0] < tail_masses[0], in_tails[0], moved)
    moved = jnp.where(from_outside[1] < tail_masses[1], -in_tails[1], moved)
    return jnp.where(spread > 0, jnp.zeros_like(prior).at[order].set(mean + unit * moved), prior)


class _Tail(NamedTuple):
    """The posterior in the bin below the lowest member: a normal distribution, cut off at both ends of the bin.

    Attributes:
        log_likelihood: the logarithm of the likelihood's mean over the bin.
    """

    start: Scalar
    end: Scalar
    mean: Scalar
    deviation: Scalar
    log_likelihood: Scalar

    @classmethod
    def of(cls, end: Scalar, gap: Scalar, value: Scalar, error: Scalar, members: int) -> "_Tail":
        """The prior has a deviation of 1, and lies so that with no bound it has one bin's mass below `end`."""
        prior_mean = end - float(special.ndtri(1 / (members + 1)))
        total_variance = 1 + error**2
        mean = prior_mean + (value - prior_mean) / total_variance
        deviation = error / jnp.sqrt(total_variance)
        log_evidence = jnp.log(deviation) - (value - prior_mean) ** 2 / (2 * total_variance)

        start = end - jnp.maximum(gap, _NARROW * deviation)
        log_posterior_mass = _log_mass((start - mean) / deviation, (end - mean) / deviation)
        log_prior_mass = _log_mass(start - prior_mean, end - prior_mean)
        is_point = gap < _NARROW * deviation
        at_the_end = -(((value - end) / error) ** 2) / 2
        log_likelihood = jnp.where(is_point, at_the_end, log_evidence + log_posterior_mass - log_prior_mass)
        return cls(end - gap, end, mean, deviation, log_likelihood)

    def quantile(self, fractions: Sample) -> Sample:
        high = (self.end - self.mean) / self.deviation
        low = jnp.minimum((self.start - self.mean) / self.deviation, high - _NARROW)
        is_mirrored = low + high > 0
        low, high = _on_the_left(low, high)
        fractions = jnp.clip(jnp.where(is_mirrored, 1 - fractions, fractions), 1e-6, 1 - 1e-6)
        log_probability = jnp.logaddexp(log_ndtr(low), jnp.log(fractions) + _log_mass(low, high))

        exact = ndtri(jnp.exp(jnp.clip(log_probability, _LEAST_LOG, -1e-6)))
        # That far out, the normal distribution falls off as an exponential one.
        far_out = high + (log_probability - log_ndtr(high)) / jnp.maximum(-high, 1)
        standard = jnp.where(log_probability > _LEAST_LOG, exact, far_out)
        standard = jnp.where(is_mirrored, -standard, standard)
        return jnp.clip(self.mean + self.deviation * standard, self.start, self.end)


def _on_the_left(low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
    """The interval or its mirror image, whichever lies lower. There small probabilities keep their digits."""
    return jnp.minimum(low, -high), jnp.minimum(high, -low)


def _log_mass(low: Scalar, high: Scalar) -> Scalar:
    """Of the standard normal distribution between the two."""
    low, high = _on_the_left(low, high)
    log_ratio = jnp.minimum(log_ndtr(low) - log_ndtr(high), -1e-7)
    return log_ndtr(high) + jnp.log(-jnp.expm1(log_ratio))


class _NormalScores(NamedTuple):
    """A scale on which one bounded variable's members are standard normal, and its bounds infinitely far away.

    It is linear between the members. Beyond them a value nears its bound exponentially. With no bounds, it is the
    variable's own scale.
    """

    members: Sample
    spread: Scalar
    lower: Scalar
    upper: Scalar

    @classmethod
    def of(cls, members: Sample, lower: Scalar, upper: Scalar) -> "_NormalScores":
        spread = safe_sqrt(members.var(ddof=1))
        return cls(jnp.sort(members), jnp.where(spread > 0, spread, 1), lower, upper)

    @property
    def _scores(self) -> Float[np.ndarray, " members"]:
        return special.ndtri(_quantiles(len(self.members))).astype(self.members.dtype)

    @property
    def _is_bounded(self) -> Array:
        return jnp.isfinite(self.lower) | jnp.isfinite(self.upper)

    def _gaps(self) -> tuple[Scalar, Scalar]:
        """From the outermost members to the bounds, in spreads."""
        below, above = self.members[0] - self.lower, self.upper - self.members[-1]
        least, most = 1e-12 * self.spread, 1e6 * self.spread
        return jnp.clip(below, least, most) / self.spread, jnp.clip(above, least, most) / self.spread

    def scores_of(self, values: Sample) -> Sample:
        def beyond(distance: Sample, gap: Scalar) -> Sample:
            fraction = jnp.clip(distance / (self.spread * gap), 0, 1 - 1e-6)
            return -gap * jnp.log1p(-fraction)

        # Members that are equal, as at a bound, share the middle of their scores.
        from_below = jnp.interp(values, self.members, self._scores)
        from_above = -jnp.interp(-values, -self.members[::-1], self._scores)
        below, above = self._gaps()
        scores = (from_below + from_above) / 2
        scores += beyond(values - self.members[-1], above) - beyond(self.members[0] - values, below)
        return jnp.where(self._is_bounded, scores, values)

    def values_of(self, scores: Sample) -> Sample:
        def beyond(distance: Sample, gap: Scalar) -> Sample:
            return -self.spread * gap * jnp.expm1(-jnp.maximum(distance, 0) / gap)

        below, above = self._gaps()
        values = jnp.interp(scores, self._scores, self.members)
        values += beyond(scores - self._scores[-1], above) - beyond(self._scores[0] - scores, below)
        return jnp.where(self._is_bounded, values, scores)
