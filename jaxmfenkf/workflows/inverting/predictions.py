"""One round's runs, and what each predicts for the targets.

In the command's hidden folder:

    runs-2/             the runs of a round that is not finished
    round-1.npz         the predictions of one that is
    forecast, wet.npz   the full model's longest file of the first round, and each program's wet cells
"""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.records import Clock
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.stores import copy_store, link_store, remove_store
from jaxmfenkf.programs.runs import Run
from jaxmfenkf.programs.templates import fill
from jaxmfenkf.workflows.cycling.parameters import seed_for
from jaxmfenkf.workflows.ensemble_runs import EnsembleRuns, Runner, wild_predictions
from jaxmfenkf.workflows.inverting.job import InvertJob
from jaxmfenkf.workflows.inverting.priors import Row, Rows
from jaxmfenkf.workflows.inverting.targets import Coverage, Targets, observed_fields

# Reasons for rejection, by label.
Reasons = dict[str, str]


class Predictions(NamedTuple):
    """Of one round, with NaN for a run that failed.

    Attributes:
        full, cheap: of the members chosen for the full model, and of all members by the cheap one.
        reason: for the first failure, or "".
    """

    full: Float[np.ndarray, "runs values"]
    cheap: Float[np.ndarray, "members values"] | None
    reason: str

    @classmethod
    def load(cls, path: Path) -> "Predictions":
        with np.load(path, allow_pickle=False) as stored:
            return cls(stored["full"], stored.get("cheap"), str(stored["reason"]))

    def save(self, path: Path) -> None:
        arrays = {name: np.asarray(x) for name, x in self._asdict().items() if x is not None}
        with atomic(path) as temporary:
            np.savez(temporary, allow_pickle=False, **arrays)


class Slot(NamedTuple):
    """Which program runs which member, and the `row` of that program's predictions that it fills."""

    depth: int
    member: int
    row: int

    @property
    def label(self) -> str:
        name = f"member-{self.member + 1:03}"
        return f"level-1/{name}" if self.depth else name


class Predictor:
    """Makes each round's runs. The first round's show where and when the programs have values.

    No single run may settle that: one that stopped early or ran dry would take those rows from all the others.
    """

    def __init__(self, job: InvertJob, runner: Runner, targets: Targets):
        self.job = job
        self.runner = runner
        self.targets = targets
        self.work = runner.outputs.work
        self.reaches: dict[int, Coverage] = {}
        self._wet: dict[str, Bool[np.ndarray, "..."]] = {}
        if (self.work / "round-1.npz").exists() and job.observes_fields:
            if (self.work / "wet.npz").exists():
                self._wet = dict(np.load(self.work / "wet.npz", allow_pickle=False))
            self.extend(0, self.opened(0, self.work / "forecast"))
            self.place_targets()

    def opened(self, depth: int, path: Path) -> Restarts:
        return Restarts.of([path], None, self.job.descriptions[depth])

    def extend(self, depth: int, forecast: Restarts) -> bool:
        """Widen a program's reach by one run's. Returns whether it grew."""
        known = self.reaches.get(depth)
        fields = list(known.layouts) if known else observed_fields(self.job.config, forecast)
        layouts = forecast.survey(fields)
        has_grown = known is None
        for name, layout in layouts.items():
            key = f"{depth} {name}"
            wet = self._wet.get(key, np.zeros_like(layout.wet))
            if wet.shape != layout.wet.shape:
                raise InputError(f"{forecast.files[0].name} has {name} with the shape {layout.shape}, not {wet.shape}.")
            has_grown |= bool(np.any(layout.wet & ~wet))
            self._wet[key] = wet | layout.wet
            layouts[name] = dataclasses.replace(layout, wet=self._wet[key])

        if known is not None and not _is_longer(forecast.clock, known.clock):
            self.reaches[depth] = Coverage(known.clock, layouts)
            return has_grown
        self.reaches[depth] = Coverage(forecast.clock, layouts)
        if depth == 0 and forecast.files[0] != self.work / "forecast":
            remove_store(self.work / "forecast")
            link_store(forecast.files[0], self.work / "forecast")
        return True

    def place_targets(self) -> None:
        self.targets = Targets.of(self.job.config, self.reaches[0])

    def predict(
        self,
        number: int,
        members: Rows,
        alive: Bool[np.ndarray, " members"],
        chosen: Int[np.ndarray, " runs"],
        finished: Callable[[float], object],
    ) -> Predictions:
        """Run round `number`, and publish its kept files. `finished` gets a run's share of the round when it ends."""
        by_depth = [chosen, np.arange(len(members))][: len(self.job.setups)]
        slots = [
            Slot(depth, int(member), row)
            for depth, own in enumerate(by_depth)
            for row, member in enumerate(own)
            if alive[member]
        ]
        judge = _Judge(self, number, slots)
        runs = [self._run(number, slot, members[slot.member]) for slot in slots]
        judge.runs = {run.label: run for run in runs}
        ensemble = EnsembleRuns(self.runner, f"round-{number}", runs, judge, lambda _: finished(1 / len(slots)))
        # The members nearest to the prior's centre are tried first, as they are the least likely to crash.
        central = sorted(slots, key=lambda slot: np.linalg.norm(members[slot.member]))
        ensemble.complete([[slot.label for slot in central if slot.depth == depth] for depth in range(len(by_depth))])

        predicted = [np.full((len(own), len(self.targets.rows)), np.nan) for own in by_depth]
        outputs = self.runner.outputs
        for label in ensemble.accepted:
            slot = judge.slots[label]
            predicted[slot.depth][slot.row] = judge.values.get(label, np.nan)
            if judge.runs[label].kept.exists():
                link_store(judge.runs[label].kept, outputs.stage / "kept" / f"round-{number}" / label)
            if self._leaves_members(number) and not slot.depth:
                end = judge.runs[label].done / judge.runs[label].outputs[0]
                copy_store(end, outputs.stage / "members" / f"{label}{end.suffix}")
        outputs.publish()
        if number == 1 and self.reaches:
            self.targets.check_use()
            with atomic(self.work / "wet.npz") as temporary:
                np.savez_compressed(temporary, allow_pickle=False, **self._wet)
        return Predictions(predicted[0], predicted[1] if len(predicted) > 1 else None, ensemble.first_failure())

    def _leaves_members(self, number: int) -> bool:
        """Whether a round's restarts are published, for `cycle` to start from. They are the posterior's."""
        return bool(self.job.model.calibration and self.job.model.restarts) and number > self.job.rounds

    def _run(self, number: int, slot: Slot, row: Row) -> Run[object]:
        job = self.job
        setup = job.setups[slot.depth]
        place = self.work / f"runs-{number}" / slot.label
        # A member keeps its seed, so that only its parameters differ from round to round.
        seed = seed_for(job.config.run.seeds[0], 0, 0, slot.member)
        words = {
            "member": slot.member + 1,
            "round": number,
            "seed": seed,
            **job.constant_words,
            **job.priors.words(row),
        }

        restarts = [fill(name, words) for name in setup.config.restarts]
        inputs = {name: path for name in restarts if (path := setup.file(name))}
        if job.priors.templates:
            inputs[restarts[0]] = place / f"input{Path(restarts[0]).suffix}"
            remove_store(inputs[restarts[0]])
            job.priors.write_fields(slot.depth, row, inputs[restarts[0]])

        forecasts = setup.config.forecasts[:1] if job.observes_fields or self._leaves_members(number) else []
        names = [fill(name, words) for name in (*forecasts, *job.predicted_files.values())]
        outputs = [name for name in dict.fromkeys(names) if not Path(name).is_absolute()]
        return Run(slot.label, self.runner.programs[slot.depth], words, place, inputs, outputs, _new_token)


def _new_token(done: Path) -> object:
    """The outputs are read by the judge. This tells it one attempt's from the next."""
    return object()


def _is_longer(clock: Clock, other: Clock) -> bool:
    own, theirs = clock.known_times, other.known_times
    if not own or not theirs:
        return bool(own)
    return max(theirs) < max(own) or (max(theirs) == max(own) and min(own) < min(theirs))


class _Judge:
    """Reads the predictions of a round's runs into `values`, and rejects those that have none, or wild ones."""

    def __init__(self, predictor: Predictor, number: int, slots: list[Slot]):
        self.predictor = predictor
        self.job = predictor.job
        self.number = number
        self.slots = {slot.label: slot for slot in slots}
        self.runs: dict[str, Run[object]] = {}
        self.values: dict[str, Float[np.ndarray, " values"]] = {}
        self.forecasts: dict[str, Restarts] = {}
        self.attempts: dict[str, object] = {}

    def __call__(self, accepted: Mapping[str, object]) -> Reasons:
        new = [label for label, attempt in accepted.items() if self.attempts.get(label) is not attempt]
        self.attempts = dict(accepted)
        for label in new:
            self.values.pop(label, None)
        reasons = self._open(new) if self.job.observes_fields else {}
        if self.job.observes_fields and 0 not in self.predictor.reaches:
            return reasons  # The targets cannot be placed until the full model has run.

        for label in accepted:
            try:
                if label not in reasons and label not in self.values:
                    self.values[label] = self._read(label)
            except InputError as error:
                reasons[label] = str(error)
        for depth in range(len(self.job.setups)):
            for check in (self._cut_short, self._wild):
                labels = [label for label in accepted if self.slots[label].depth == depth and label not in reasons]
                reasons |= check(labels)
        return reasons

    def _open(self, labels: list[str]) -> Reasons:
        predictor = self.predictor
        reasons = {}
        grown = set()
        for label in labels:
            run, depth = self.runs[label], self.slots[label].depth
            try:
                self.forecasts[label] = predictor.opened(depth, run.done / run.outputs[0])
                is_open = self.number == 1 or depth not in predictor.reaches
                if is_open and predictor.extend(depth, self.forecasts[label]):
                    grown.add(depth)
            except InputError as error:
                reasons[label] = str(error)
        if 0 in grown:
            predictor.place_targets()
        if grown:
            self.values.clear()
        return reasons

    def _read(self, label: str) -> Float[np.ndarray, " values"]:
        run = self.runs[label]
        parts = []
        for number, target in enumerate(self.predictor.targets.by_source):
            if number in self.job.predicted_files:
                parts.append(target.from_table(run.done / fill(self.job.predicted_files[number], run.words)))
            else:
                forecast = self.forecasts[label]
                forecast.layouts = dict(self.predictor.reaches[self.slots[label].depth].layouts)
                forecast.check_layouts()
                parts.append(target.from_fields(forecast))
        return np.concatenate(parts)

    def _cut_short(self, labels: list[str]) -> Reasons:
        """Those that end before the time at which most do. A model that runs to a steady state has no such time."""
        ends = {label: end for label in labels if label in self.forecasts and (end := self.forecasts[label].time)}
        if not ends or "time" in self.job.config.state.ignore:
            return {}
        ((usual, count),) = collections.Counter(ends.values()).most_common(1)
        if count <= len(ends) / 2:
            return {}
        return {
            label: f"{self.runs[label].outputs[0]} ends at {end}, and most at {usual}. Did the program stop early?"
            for label, end in ends.items()
            if end < usual and not end.matches(usual)
        }

    def _wild(self, labels: list[str]) -> Reasons:
        if not labels or "wild" in self.job.config.state.ignore:
            return {}
        targets = self.predictor.targets
        predicted = pd.DataFrame({label: self.values[label] for label in labels})[targets.is_used]
        return wild_predictions(predicted, targets.rows[targets.is_used], targets.describe)
