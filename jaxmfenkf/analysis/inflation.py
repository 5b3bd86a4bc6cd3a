"""Changes to an ensemble's anomalies that leave its mean alone."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxmfenkf.core.loops import branch
from jaxmfenkf.core.numerics import Ensemble, anomalies, member_mean, safe_sqrt
from jaxmfenkf.levels.level import Level, move, partner, reduce_increment


def inflate(ensemble: Ensemble, factor: ArrayLike) -> Ensemble:
    """Scale the anomalies by `factor`; the covariance grows by its square."""
    return ensemble + (factor - 1) * anomalies(ensemble)  # exact at factor 1


def _spread(ensemble: Ensemble) -> Float[Array, "1 ..."]:
    return safe_sqrt(member_mean(anomalies(ensemble) ** 2))[None]


def _ratio(before: Ensemble, after: Ensemble) -> Float[Array, "1 ..."]:
    """Of their spreads at each variable."""
    remaining = _spread(after)
    return jnp.where(remaining > 0, _spread(before) / jnp.where(remaining > 0, remaining, 1), 1)


def relax_to_prior_spread(analysis: Ensemble, forecast: Ensemble, fraction: Scalar) -> Ensemble:
    """Give each variable back `fraction` of the spread that the analysis took (Whitaker and Hamill 2012)."""
    return inflate(analysis, 1 + fraction * (_ratio(forecast, analysis) - 1))


class Inflation(NamedTuple):
    """One cycle's inflation.

    Attributes:
        factors: one for each independent ensemble; a control takes its partner's.
        pattern: a further factor for each of the full model's variables.
        when: "forecast" or "analysis".
        cap: no variable's factor exceeds 1 + cap · (its spread before the analysis / after it − 1), as in EnKF-C.
    """

    levels: Sequence[Level]
    factors: Sequence[Scalar]
    pattern: Float[Array, "..."] | None
    when: str
    relaxation: Scalar | None
    cap: Scalar | None

    @property
    def typical(self) -> Scalar:
        """The principal ensemble's factor, before any cap, as a mean over its variables."""
        return self.factors[0] if self.pattern is None else self.factors[0] * self.pattern.mean()

    def _inflated(self, ensemble: Ensemble, depth: int, factor: ArrayLike) -> Ensemble:
        if self.pattern is not None:
            widening = (self.pattern[None] - 1) * anomalies(move(self.levels, ensemble, depth, 0))
            ensemble += reduce_increment(self.levels, depth, ensemble, widening)
        return inflate(ensemble, factor)

    def before(self, parts: Sequence[Ensemble]) -> list[Ensemble]:
        if self.when != "forecast":
            return list(parts)
        return [
            self._inflated(part, (i + 1) // 2, self.factors[partner(self.levels, i)]) for i, part in enumerate(parts)
        ]

    def after(self, analyses: Sequence[Ensemble], forecasts: Sequence[Ensemble]) -> list[Ensemble]:
        ensembles = []
        for depth, (analysis, forecast, factor) in enumerate(zip(analyses, forecasts, self.factors, strict=True)):
            ensemble = (
                analysis if self.relaxation is None else relax_to_prior_spread(analysis, forecast, self.relaxation)
            )
            if self.when == "analysis":
                inflated = self._inflated(ensemble, depth, factor)
                if self.cap is not None:
                    most = 1 + self.cap * jnp.maximum(_ratio(forecast, analysis) - 1, 0)
                    inflated = inflate(inflated, jnp.minimum(most * _ratio(ensemble, inflated), 1))
                ensemble = inflated
            ensembles.append(ensemble)
        return ensembles

    def held(
        self, ensembles: Sequence[Ensemble], forecasts: Sequence[Ensemble], hold: Bool[Array, ""]
    ) -> list[Ensemble]:
        """If `hold`, with as much of the inflation taken back as left a variable wider than in the raw `forecasts`.

        Otherwise the spread at a sensor that keeps being rejected would grow until it is believed.
        """
        pattern = 1 if self.pattern is None else self.pattern.max()

        def taken_back(ensembles: list[Ensemble]) -> list[Ensemble]:
            return [
                inflate(x, jnp.where(hold, jnp.clip(_ratio(forecast, x), jnp.minimum(1 / (factor * pattern), 1), 1), 1))
                for x, forecast, factor in zip(ensembles, forecasts, self.factors, strict=True)
            ]

        return branch(hold, taken_back, list, list(ensembles))
