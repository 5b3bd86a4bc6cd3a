"""One cycle's inflation of all ensembles."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.variate import Ensembles, Term, terms_of
from jaxmfenkf.core.loops import branch
from jaxmfenkf.core.numerics import Ensemble, anomalies
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import Level, move, reduce_increment
from jaxmfenkf.stages.inflations import Context, Inflation, inflate, spread_ratio


class Inflator(NamedTuple):
    """
    Attributes:
        stages: for each independent ensemble, its inflations and the depths that they were given for. A control
            takes its partner's.
        pattern: a further factor for each of the full model's variables.
        when: "forecast" or "analysis".
        cap: no variable's factor exceeds 1 + cap · (its spread before the analysis / after it − 1), as in EnKF-C.
        active: whether anything was observed. If not, nothing is inflated.
    """

    levels: Sequence[Level]
    grids: Sequence[Geometry]
    stages: Sequence[Sequence[tuple[Inflation, int]]]
    pattern: Float[Array, "..."] | None
    when: str
    relaxation: Inflation | None
    cap: Scalar | None
    active: Bool[Array, ""]
    key: PRNGKeyArray

    def _staged(self, stage: Inflation, home: int, ensemble: Ensemble, forecast: Ensemble, term: Term) -> Ensemble:
        home = term.depth if stage.any_space else home
        members, before = (move(self.levels, x, term.depth, home) for x in (ensemble, forecast))
        context = Context(before, self.grids[home], jax.random.fold_in(self.key, term.partner))
        inflated = stage.checked("inflation", stage(members, context), members)
        if home != term.depth:
            down = functools.partial(move, self.levels, source=home, target=term.depth)
            inflated = ensemble + (down(inflated) - down(members))
        return jnp.where(self.active, inflated, ensemble)

    def _inflated(self, ensemble: Ensemble, forecast: Ensemble, term: Term) -> Ensemble:
        if self.pattern is not None:
            widening = (self.pattern[None] - 1) * anomalies(move(self.levels, ensemble, term.depth, 0))
            ensemble += reduce_increment(self.levels, term.depth, ensemble, widening)
        for stage, home in self.stages[term.partner]:
            ensemble = self._staged(stage, home, ensemble, forecast, term)
        return ensemble

    def _factors(self, forecast: Ensemble, depth: int) -> Float[Array, "..."]:
        """Of the stages, before any pattern or cap."""
        factors: Any = 1
        for stage, home in self.stages[depth]:
            if home == depth or stage.any_space:
                factors *= stage.factors(forecast, Context(forecast, self.grids[depth], self.key))
            else:
                factors *= spread_ratio(self._staged(stage, home, forecast, forecast, Term(depth, 1, depth)), forecast)
        return jnp.where(self.active, factors, 1)

    def typical(self, forecasts: Ensembles) -> list[Scalar]:
        """Each independent ensemble's factor before any cap, as a mean over the variables."""
        pattern = 1 if self.pattern is None else self.pattern.mean()
        return [jnp.mean(self._factors(x, depth)) * pattern for depth, x in enumerate(forecasts.independent)]

    def before(self, forecasts: Ensembles) -> Ensembles:
        if self.when != "forecast":
            return forecasts
        terms = zip(terms_of(self.levels), forecasts.parts, strict=True)
        return Ensembles.of_parts(self._inflated(x, x, term) for term, x in terms)

    def after(self, analyses: Sequence[Ensemble], forecasts: Sequence[Ensemble]) -> list[Ensemble]:
        ensembles = []
        for depth, (analysis, forecast) in enumerate(zip(analyses, forecasts, strict=True)):
            term = Term(depth, 1, depth)
            ensemble = analysis
            if self.relaxation is not None:
                ensemble = self._staged(self.relaxation, 0, analysis, forecast, term)
            if self.when == "analysis":
                inflated = self._inflated(ensemble, forecast, term)
                if self.cap is not None:
                    most = 1 + self.cap * jnp.maximum(spread_ratio(forecast, analysis) - 1, 0)
                    inflated = inflate(inflated, jnp.minimum(most * spread_ratio(ensemble, inflated), 1))
                ensemble = inflated
            ensembles.append(ensemble)
        return ensembles

    def held(
        self, ensembles: Sequence[Ensemble], forecasts: Sequence[Ensemble], hold: Bool[Array, ""], pattern: ArrayLike
    ) -> list[Ensemble]:
        """If `hold`, with as much of the inflation taken back as left a variable wider than in the raw `forecasts`.

        Otherwise the spread at a sensor that keeps being rejected would grow until it is believed. `pattern` is the
        largest local factor in the whole state.
        """

        def taken_back(depth: int, ensemble: Ensemble) -> Ensemble:
            least = jnp.minimum(1 / (self._factors(forecasts[depth], depth) * pattern), 1)
            return inflate(ensemble, jnp.where(hold, jnp.clip(spread_ratio(forecasts[depth], ensemble), least, 1), 1))

        return branch(hold, lambda all: [taken_back(*each) for each in enumerate(all)], list, list(ensembles))


def with_given(levels: Sequence[Level], predicted: Ensembles, given: Any, factors: Sequence[ArrayLike]) -> Ensembles:
    """With what each member predicts beyond H, inflated by each independent ensemble's factor."""
    if given is None:
        return predicted
    others = given[1]
    triples = zip(terms_of(levels), predicted.parts, others.parts, strict=True)
    return Ensembles.of_parts(own + inflate(x, factors[term.partner]) for term, own, x in triples)
