"""A plan, and the reasons for it."""

import dataclasses
import math
from typing import Any, NamedTuple

from jaxmfenkf.experiments.planning.designs import Design
from jaxmfenkf.filters.base import Filter


class Candidate(NamedTuple):
    """A design at the best settings that its trials found."""

    design: Design
    settings: dict[str, float]
    score: float
    trials: int


@dataclasses.dataclass(frozen=True)
class Plan:
    """What `plan` returns. Print it for the report, or draw it with `plots.plot_plan`.

    Attributes:
        filter: the one that was chosen.
        objective: what the candidates were scored by: "misfit" or "withheld_misfit".
        costs, correlations, level_step_factors, level_paces: of each candidate level.
        candidates: the chosen one first.
        is_timed: whether the budget is a measured time, or else a count of forecasts.
        coarsenings: the `coarsen` of each grid level that the plan made itself. Their numbers follow the given levels'.
    """

    filter: Filter
    budget: float
    objective: str
    costs: list[float]
    correlations: list[float]
    candidates: list[Candidate]
    trials: int
    cycles: int
    is_timed: bool = False
    level_step_factors: list[float | None] | None = None
    coarsenings: dict[int, float] = dataclasses.field(default_factory=dict)
    level_paces: list[float | None] | None = None

    @property
    def kind(self) -> str:
        return self.candidates[0].design.kind

    @property
    def members(self) -> list[int]:
        """From fine to coarse."""
        return list(self.candidates[0].design.members)

    @property
    def cost(self) -> float:
        """Of one cycle, in the units of the budget. It is at most the budget."""
        return self.candidates[0].design.cost

    @property
    def best_rival(self) -> Candidate | None:
        """The best candidate that runs only one model."""
        return next((own for own in self.candidates if not own.design.is_multifidelity), None)

    def summary(self) -> dict[str, Any]:
        """All but the filter, as plain data."""
        kept = self.candidates[0].design.levels
        tried = {number for candidate in self.candidates for number in candidate.design.levels}
        levels = []
        for number, (cost, correlation) in enumerate(zip(self.costs, self.correlations, strict=True)):
            levels.append({"cost": cost, "correlation": correlation, "kept": number in kept, "tried": number in tried})
            if number in self.coarsenings:
                levels[number]["coarsen"] = self.coarsenings[number]
        candidates = []
        for design, settings, score, trials in self.candidates:
            outcome = {"settings": settings, "trials": trials, "score": score if math.isfinite(score) else None}
            candidates.append({"name": str(design), **dataclasses.asdict(design), **outcome})
        names = ("kind", "members", "cost", "budget", "is_timed", "objective", "trials", "cycles")
        return {name: getattr(self, name) for name in names} | {"levels": levels, "candidates": candidates}

    def _gain(self) -> list[str]:
        chosen = self.candidates[0]
        rival = self.best_rival
        if rival is None or not self.costs:
            return []
        if rival is chosen:
            return ["Two models together gained nothing over the best use of one."]
        if not math.isfinite(rival.score):
            return ["Every filter of one model diverged."]
        gain = 1 - chosen.score / rival.score
        return [f"Its {self.objective} is {gain:.1%} below that of the best filter of one model: {rival.design}."]

    def _safeguards(self) -> list[str]:
        lines = []
        if self.filter is not None and self.filter.adaptive == "recovery":
            lines.append('It inflates more while it has lost the state: adaptive = "recovery".')
        if self.filter is not None and (first := self.filter.first_localization):
            lines.append(f"Its radius starts at no more than first_localization = {first:g}, while the error is large.")
        if self.filter is not None and self.filter.conserve:
            lines.append("It keeps the mean of each layer, as the model does: conserve = true.")
        return lines

    def __repr__(self) -> str:
        unit = "members of an EnKF, by the clock" if self.is_timed else "full-order forecasts"
        lines = [f"Plan: {self.candidates[0].design}, at a cost of {self.cost:.3g} of {self.budget:g} {unit}"]
        lines += self._gain()
        lines += self._safeguards()
        for number, level in enumerate(self.summary()["levels"]):
            verdict = "dropped, as others scored better" if level["tried"] else "cannot pay"
            if level["kept"]:
                verdict = "kept"
            facts = f"cost {level['cost']:.3g}, correlation {level['correlation']:.3f}"
            if self.level_step_factors and (factor := self.level_step_factors[number]):
                facts += f", steps × {factor:g}"
            if self.level_paces and (pace := self.level_paces[number]):
                facts += f", pace {pace:g}"
            if number in self.coarsenings:
                facts = f"the plan's own grid, coarsen {self.coarsenings[number]:g}, {facts}"
            lines.append(f"level {number}: {facts}; {verdict}")
        runs = "from a pilot" if self.filter is None else f"in {self.trials} runs"
        lines.append(f"{self.objective} {runs} of {self.cycles} cycles:")
        for design, settings, score, _ in self.candidates:
            numbers = ", ".join(f"{name} {value:.4g}" for name, value in settings.items())
            outcome = f"{score:.4f}" if math.isfinite(score) else "diverged"
            lines.append(f"  {outcome}  {design} (cost {design.cost:.3g}): {numbers}".removesuffix(": "))
        return "\n".join(lines)
