"""One cycle's inflation of all ensembles."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.variate import Ensembles, Term, terms_of
from jaxmfenkf.core.loops import branch
from jaxmfenkf.core.numerics import Ensemble, anomalies
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.hierarchy import move, project_increment
from jaxmfenkf.levels.level import Level
from jaxmfenkf.stages.inflations import Context, Inflation, inflate, spread_ratio


class PlacedInflation(NamedTuple):
    """An inflation, and the depth of the model whose variables it was written for."""

    stage: Inflation
    depth: int


class Inflator(NamedTuple):
    """
    Attributes:
        inflations: of each independent ensemble. A control takes its partner's.
        pattern: a further factor for each of the full model's variables.
        is_before: whether the forecasts are inflated, or else the analyses.
        cap: no variable's factor exceeds 1 + cap · (its spread before the analysis / after it − 1), as in EnKF-C.
        is_active: whether anything was observed. If not, nothing is inflated.
    """

    levels: Sequence[Level]
    grids: Sequence[Geometry]
    inflations: Sequence[Sequence[PlacedInflation]]
    pattern: Float[Array, "..."] | None
    is_before: bool
    relaxation: Inflation | None
    cap: Scalar | None
    is_active: Bool[Array, ""]
    key: PRNGKeyArray

    def before(self, forecasts: Ensembles) -> Ensembles:
        """The forecasts, as the analysis takes them."""
        if not self.is_before:
            return forecasts
        pairs = zip(terms_of(self.levels), forecasts.parts, strict=True)
        return Ensembles.of_parts(self._inflated(forecast, forecast, term) for term, forecast in pairs)

    def after(self, analyses: Sequence[Ensemble], forecasts: Sequence[Ensemble]) -> list[Ensemble]:
        """The independent ensembles, relaxed, and inflated if their forecasts were not."""
        ensembles = []
        for depth, (analysis, forecast) in enumerate(zip(analyses, forecasts, strict=True)):
            term = Term(depth, sign=1, partner=depth)
            relaxed = analysis
            if self.relaxation is not None:
                relaxed = self._applied(PlacedInflation(self.relaxation, 0), analysis, forecast, term)
            inflated = relaxed
            if not self.is_before:
                inflated = self._inflated(relaxed, forecast, term)
            if self.cap is not None:
                most = 1 + self.cap * jnp.maximum(spread_ratio(forecast, analysis) - 1, 0)
                inflated = inflate(inflated, jnp.minimum(most * spread_ratio(relaxed, inflated), 1))
            ensembles.append(inflated)
        return ensembles

    def taken_back(
        self,
        ensembles: Sequence[Ensemble],
        raw_forecasts: Sequence[Ensemble],
        any_rejected: Bool[Array, ""],
        largest_pattern: ArrayLike,
    ) -> list[Ensemble]:
        """If a value was rejected: without as much of the inflation as left a variable wider than its forecast.

        Otherwise the spread at a sensor that keeps being rejected would grow until it is believed.
        """

        def narrowed(ensembles: list[Ensemble]) -> list[Ensemble]:
            results = []
            for depth, (ensemble, forecast) in enumerate(zip(ensembles, raw_forecasts, strict=True)):
                least = jnp.minimum(1 / (self._factors(forecast, depth) * largest_pattern), 1)
                factors = jnp.clip(spread_ratio(forecast, ensemble), least, 1)
                results.append(inflate(ensemble, jnp.where(any_rejected, factors, 1)))
            return results

        return branch(any_rejected, narrowed, list, list(ensembles))

    def typical_factors(self, forecasts: Ensembles) -> list[Scalar]:
        """Each independent ensemble's factor before any cap, as a mean over the variables."""
        pattern = 1 if self.pattern is None else self.pattern.mean()
        return [jnp.mean(self._factors(x, depth)) * pattern for depth, x in enumerate(forecasts.independent)]

    def _inflated(self, ensemble: Ensemble, forecast: Ensemble, term: Term) -> Ensemble:
        if self.pattern is not None:
            widening = (self.pattern[None] - 1) * anomalies(move(self.levels, ensemble, term.depth, 0))
            ensemble += project_increment(self.levels, term.depth, ensemble, widening)
        for inflation in self.inflations[term.partner]:
            ensemble = self._applied(inflation, ensemble, forecast, term)
        return ensemble

    def _applied(self, inflation: PlacedInflation, ensemble: Ensemble, forecast: Ensemble, term: Term) -> Ensemble:
        """The members go to the variables that the stage was written for, and its change comes back."""
        stage = inflation.stage
        depth = term.depth if stage.any_space else inflation.depth
        members = move(self.levels, ensemble, term.depth, depth)
        before = move(self.levels, forecast, term.depth, depth)
        context = Context(before, self.grids[depth], jax.random.fold_in(self.key, term.partner))
        inflated = stage.checked("inflation", stage(members, context), members)
        if depth != term.depth:
            change = move(self.levels, inflated, depth, term.depth) - move(self.levels, members, depth, term.depth)
            inflated = ensemble + change
        return jnp.where(self.is_active, inflated, ensemble)

    def _factors(self, forecast: Ensemble, depth: int) -> Float[Array, "..."]:
        """Of the stages, before any pattern or cap."""
        factors: Array | float = 1.0
        for inflation in self.inflations[depth]:
            if inflation.depth == depth or inflation.stage.any_space:
                factors *= inflation.stage.factors(forecast, Context(forecast, self.grids[depth], self.key))
            else:
                inflated = self._applied(inflation, forecast, forecast, Term(depth, sign=1, partner=depth))
                factors *= spread_ratio(inflated, forecast)
        return jnp.where(self.is_active, factors, 1)
