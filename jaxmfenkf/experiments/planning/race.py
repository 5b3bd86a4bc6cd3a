"""Trial runs of several designs. Every design gets a few, and the better ones get the rest."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from jaxmfenkf.experiments.planning.budgets import Budget
from jaxmfenkf.experiments.planning.designs import Design
from jaxmfenkf.experiments.planning.report import Candidate
from jaxmfenkf.experiments.planning.search import Settings, moved_alike, search

# The most trials of each design, then of the best design of each kind, and then of the leader.
_FIRST_ROUND = 3
_SECOND_ROUND = 6
_LEADERS_ROUND = 12
# A filter whose score is within this factor of the leader's needs no rescue.
_HOLDS_THE_STATE = 1.5
_FINALISTS = 3
_DOUBLINGS = 4


class Contender:
    """One design, and the search for its settings. `waiting` is the next that it wants tried, if any."""

    def __init__(self, design: Design, start: Settings):
        self.design = design
        self.start = start
        self.scores: list[tuple[Settings, float]] = []
        self.search = search(start)
        self.waiting: Settings | None = next(self.search)

    def record(self, settings: Settings, score: float) -> None:
        self.scores.append((dict(settings), score))
        try:
            self.waiting = self.search.send(score)
        except StopIteration:
            self.waiting = None

    def refine(self) -> None:
        """Search near the best settings so far, with no more trials far from them."""
        self.search = search(self.best.settings, openings=False)
        next(self.search)
        self.waiting = self.search.send(self.best.score)

    def candidates(self) -> list[Candidate]:
        """One for each trial, the best first."""
        trials = sorted(self.scores, key=lambda trial: trial[1]) or [(self.start, math.inf)]
        return [Candidate(self.design, settings, score, len(self.scores)) for settings, score in trials]

    @property
    def best(self) -> Candidate:
        return self.candidates()[0]


@dataclasses.dataclass
class Race:
    """
    Attributes:
        trial: the score of a design with some settings, in the run with one of several keys.
        left: how many trials may still be made.
        deadline: on the monotonic clock, after which none starts.
    """

    trial: Callable[[Design, Settings, int], float]
    first_settings: Callable[[Design], Settings]
    budget: Budget
    left: int
    deadline: float
    entries: list[Contender] = dataclasses.field(default_factory=list)

    def run(self, designs: Sequence[Design]) -> list[Candidate]:
        """The best settings of each design, the winner first."""
        self._heats(designs)
        self._try_two_levels()

        for_confirming = min(4 * _FINALISTS, self.left // 4)
        self._tune_the_contenders(for_confirming)
        self._try_a_richer_design(for_confirming)
        self._tune_the_best_two(for_confirming)
        self._grow(for_confirming)

        by_design: dict[Design, Candidate] = {}
        for candidate in [*self._confirmed(), *(entry.best for entry in self._ranked() if entry.scores)]:
            by_design.setdefault(candidate.design, candidate)
        return list(by_design.values())

    def _enter(self, designs: Sequence[Design], settings: Settings | None = None) -> list[Contender]:
        new = [Contender(design, settings or self.first_settings(design)) for design in designs]
        self.entries += new
        return new

    def _ranked(self) -> list[Contender]:
        return sorted(self.entries, key=lambda entry: entry.best.score)

    def _best_by_kind(self) -> dict[str, Contender]:
        best: dict[str, Contender] = {}
        for entry in self._ranked():
            best.setdefault(entry.design.kind, entry)
        return best

    def _in_contention(self) -> list[Contender]:
        """The best few, and the best EnKF, which is what a user would run otherwise."""
        leaders = self._ranked()[: _FINALISTS + 1]
        enkf = self._best_by_kind().get("enkf")
        return leaders if enkf is None or enkf in leaders else [*leaders[:_FINALISTS], enkf]

    def _may_go_on(self, reserve: int = 0) -> bool:
        has_begun = bool(self.entries[0].scores)
        return self.left > reserve and (time.monotonic() < self.deadline or not has_begun)

    def _score(self, design: Design, settings: Settings, stream: int = 0) -> float:
        self.left -= 1
        return self.trial(design, settings, stream)

    def _advance(self, entries: Sequence[Contender], trials: int, reserve: int = 0) -> None:
        for _ in range(trials):
            for entry in entries:
                if entry.waiting is not None and self._may_go_on(reserve):
                    entry.record(entry.waiting, self._score(entry.design, entry.waiting))

    def _heats(self, designs: Sequence[Design]) -> None:
        """Up to a third of the trials go to all designs alike, and a fifth of the rest to the best of each kind."""
        each = min(_FIRST_ROUND, self.left // (3 * len(designs)))
        self._advance(self._enter(designs), max(each, 1))
        best = list(self._best_by_kind().values())
        self._advance(best, min(_SECOND_ROUND, self.left // (5 * len(best))))

    def _tune_the_contenders(self, reserve: int) -> None:
        """The leader goes first, and the others start from what it found. Each gets a share of the trials left."""
        self._advance(self._ranked()[:1], min(_LEADERS_ROUND, (self.left - reserve) // 2), reserve)
        self._share_settings(reserve)
        if enkf := self._best_by_kind().get("enkf"):
            self._advance([enkf], (self.left - reserve) // 4, reserve)
        self._advance(self._in_contention(), (self.left - reserve) // 8, reserve)

    def _tune_the_best_two(self, reserve: int) -> None:
        """In turns with half of the trials left, and then the better one with all that it wants."""
        if any(self.budget.larger(entry.design) for entry in self.entries):
            reserve += min(_DOUBLINGS, math.ceil(self.left / 8))
        self._advance(self._ranked()[:2], (self.left - reserve) // 4, reserve)
        for entry in self._ranked()[:2]:
            self._advance([entry], self.left, reserve)

    def _share_settings(self, reserve: int) -> None:
        """What the leader has learned of the problem, such as that it needs a short radius, may suit the others too."""
        leader, *others = self._in_contention()
        for entry in others:
            settings = moved_alike(entry.start, leader.start, leader.best.settings)
            if all(settings != tried for tried, _ in entry.scores) and self._may_go_on(reserve):
                entry.scores.append((settings, self._score(entry.design, settings)))
            if entry.best.settings and entry.best.score < _HOLDS_THE_STATE * leader.best.score:
                entry.refine()

    def _try_two_levels(self) -> None:
        """The best two, side by side."""
        ranked = [entry for entry in self._ranked() if entry.design.is_multifidelity]
        numbers = list(dict.fromkeys(entry.design.levels[0] for entry in ranked))[:2]
        trials = min(_FIRST_ROUND, self.left // 20)
        if len(numbers) == 2 and trials and self._may_go_on():
            lead = ranked[0].best
            self._advance(self._enter(self.budget.side_by_side(lead.design, numbers), lead.settings), trials)

    def _try_a_richer_design(self, reserve: int) -> None:
        """From the best anchored filter of one level, and with its settings. If that pays, it leads the next round."""
        anchored = [entry for entry in self._in_contention() if entry.design.kind == "anchored"]
        lead = next((entry for entry in anchored if len(entry.design.levels) == 1), None)
        if lead is None or not self._may_go_on(reserve):
            return
        for design in self.budget.richer(lead.design):
            (entry,) = self._enter([design], self.first_settings(design) | lead.best.settings)
            self._advance([entry], 1, reserve)
            if entry.best.score < math.inf:
                entry.refine()

    def _grow(self, reserve: int) -> None:
        """Give the best design with levels more cheap members, until they no longer improve its score."""
        best = next((entry.best for entry in self._ranked() if entry.design.levels), None)
        while best is not None and self._may_go_on(reserve):
            grown = self._enter(self.budget.larger(best.design), best.settings)
            self._advance(grown, 1, reserve)
            if not grown or grown[0].best.score >= best.score:
                return
            best = grown[0].best

    def _confirmed(self) -> list[Candidate]:
        """The best of many scores is partly luck, and may lie beside a cliff. So finalists run again, with new keys."""
        leaders = self._ranked()[:_FINALISTS]
        finalists = [entry.best for entry in leaders]
        for place, entry in enumerate(leaders):
            finalists += entry.candidates()[1 : _FINALISTS - place]
        finalists = [own for own in finalists if math.isfinite(own.score)][: max(2, self.left // 2)]
        finalists = finalists or [leaders[0].best]
        scores = [[finalist.score] for finalist in finalists]
        for stream in (1, 2):
            if self._may_go_on(len(finalists) - 1):
                for own, finalist in zip(scores, finalists, strict=True):
                    own.append(self._score(finalist.design, finalist.settings, stream))
        confirmed = [x._replace(score=float(np.mean(own))) for x, own in zip(finalists, scores, strict=True)]
        return sorted(confirmed, key=lambda candidate: candidate.score)
