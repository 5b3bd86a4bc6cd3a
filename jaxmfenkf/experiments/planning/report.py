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
        costs, correlations: of each candidate level.
        candidates: the chosen one first.
    """

    filter: Filter
    budget: float
    objective: str
    costs: list[float]
    correlations: list[float]
    candidates: list[Candidate]
    trials: int
    cycles: int

    @property
    def kind(self) -> str:
        return self.candidates[0].design.kind

    @property
    def members(self) -> list[int]:
        """From fine to coarse."""
        return list(self.candidates[0].design.members)

    @property
    def cost(self) -> float:
        """Of one cycle, in forecasts of one full-order member. It is at most the budget."""
        return self.candidates[0].design.cost

    def summary(self) -> dict[str, Any]:
        """All but the filter, as plain data."""
        kept, tried = self.candidates[0].design.levels, {n for x in self.candidates for n in x.design.levels}
        levels = [
            {"cost": cost, "correlation": correlation, "kept": number in kept, "tried": number in tried}
            for number, (cost, correlation) in enumerate(zip(self.costs, self.correlations, strict=True))
        ]
        candidates = [
            {"name": str(x.design), **dataclasses.asdict(x.design), "settings": x.settings, "trials": x.trials}
            | {"score": x.score if math.isfinite(x.score) else None}
            for x in self.candidates
        ]
        names = ("kind", "members", "cost", "budget", "objective", "trials", "cycles")
        return {name: getattr(self, name) for name in names} | {"levels": levels, "candidates": candidates}

    def __repr__(self) -> str:
        summary = self.summary()
        lines = [f"Plan: {self.candidates[0].design}, at a cost of {self.cost:.3g} of {self.budget:g}"]
        for number, level in enumerate(summary["levels"]):
            verdict = (
                "kept" if level["kept"] else "dropped, as others scored better" if level["tried"] else "cannot pay"
            )
            lines.append(f"level {number}: cost {level['cost']:.3g}, correlation {level['correlation']:.3f}; {verdict}")
        runs = "a pilot" if self.filter is None else f"{self.trials} runs"
        lines.append(f"{self.objective} {'from' if self.filter is None else 'in'} {runs} of {self.cycles} cycles:")
        for x in self.candidates:
            settings = ", ".join(f"{name} {value:.4g}" for name, value in x.settings.items())
            score = f"{x.score:.4f}" if math.isfinite(x.score) else "diverged"
            lines.append(f"  {score}  {x.design} (cost {x.design.cost:.3g}): {settings}".removesuffix(": "))
        return "\n".join(lines)
