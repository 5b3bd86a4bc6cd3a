"""One cycle's forecasts by the programs: how each is run, and which are rejected beside the others."""

import collections
import dataclasses
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.observations.model_output import ModelOutput
from jaxmfenkf.io.observations.predictions import value_at
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.stores import continuation, with_continuations
from jaxmfenkf.programs.acceptance import wild_members
from jaxmfenkf.programs.runs import Accepted, Run
from jaxmfenkf.programs.templates import MemberName, Words, fill
from jaxmfenkf.workflows.cycling.folder import CycleFolder, Progress, carried_in
from jaxmfenkf.workflows.cycling.forecast_files import ForecastCheck, ForecastFacts
from jaxmfenkf.workflows.cycling.job import FREE_RUN, CycleJob, label_of
from jaxmfenkf.workflows.cycling.observations import ScheduledSource
from jaxmfenkf.workflows.cycling.parameters import seed_for
from jaxmfenkf.workflows.ensemble_runs import EnsembleRuns, Runner, wild_predictions
from jaxmfenkf.workflows.offline.job import partners_of
from jaxmfenkf.workflows.programs import is_incidental

logger = logging.getLogger("jaxmfenkf")

# Reasons for rejection, by label.
Reasons = dict[str, str]

_LIKE_A_RESTART = re.compile(r"restart|rst|\.res(\b|_)|pickup|checkpoint", re.I)
_LIKE_A_LISTING = re.compile(r"\.(out|err|lst|list)$", re.I)
# A field that is nowhere negative and mostly near 0, as rain is, may be this much larger in one member alone.
_SKEWED = 100.0


class EnsembleMember(NamedTuple):
    """
    Attributes:
        name: its file in the output folder.
        number: counts from 1 within its own ensemble. The free run has 0.
        leader: the independent ensemble whose seeds and parameters it takes. A control takes its partner's.
    """

    name: str
    depth: int
    number: int
    leader: int

    @property
    def label(self) -> str:
        return label_of(self.name)


@dataclasses.dataclass(frozen=True)
class Forecast:
    """One member's sound forecast.

    Attributes:
        start: the restart that it began from.
        output, state: the file that the program wrote, and the next restart. They may be one.
        carried: its further restart files, by the names under which the next run reads them.
        kept: the folder of the files that the user keeps, if there are any.
        predictions: by the source's number, what the program predicted for this cycle's rows.
        tables: the files of predictions, by their names in the configuration.
        stations: by name, what those say of the stations that the program predicts.
        digest, dried: as in `ForecastFacts`.
    """

    start: Path
    output: Path
    state: Path
    carried: Mapping[str, Path]
    kept: Path | None
    predictions: Mapping[int, pd.Series]
    tables: Mapping[str, Path]
    stations: Mapping[str, float]
    digest: str | None
    dried: Sequence[str]


class Tally(NamedTuple):
    """What one program did in a cycle."""

    forecasts: int
    failed: int
    retried: int
    seconds: float


@dataclasses.dataclass(frozen=True)
class Forecaster:
    """What the forecasts of every cycle have in common.

    Attributes:
        predicted_sources: by number, the sources that programs predict. It gets a forecast, to place them on.
    """

    job: CycleJob
    folder: CycleFolder
    progress: Progress
    runner: Runner
    predicted_sources: Callable[[Restarts], Mapping[int, ScheduledSource]]

    def members(self) -> list[EnsembleMember]:
        levels = tuple(range(1, len(self.job.setups)))
        leaders = Ensembles(0, tuple(partners_of(self.job.config)), levels).parts
        members = [
            EnsembleMember(name, depth, number, leader)
            for names, depth, leader in zip(self.progress.names, self.job.depths, leaders, strict=True)
            for number, name in enumerate(names, start=1)
        ]
        if self.progress.free_run == "running":
            members.append(EnsembleMember(self.job.free_name, 0, 0, 0))
        return members

    def _words(self, member: EnsembleMember, cycle: int) -> Words:
        job = self.job
        normals = {}
        if member.number:
            normals = {name: own[member.leader][member.number - 1] for name, own in self.progress.parameters.items()}
        name = MemberName(Path(member.name).stem if member.number else FREE_RUN, member.number)
        seed = seed_for(job.config.run.seeds[0], cycle, member.leader, member.number)
        return {**job.timetable.words(cycle, name), "seed": seed, **job.parameters.words(normals)}

    def run_of(self, member: EnsembleMember, cycle: int) -> Run[ForecastFacts]:
        setup = self.job.setups[member.depth]
        words = self._words(member, cycle)
        restart, *further = (fill(name, words) for name in setup.config.restarts)
        forecasts = [fill(name, words) for name in setup.config.forecasts]

        last = self.folder.start(self.progress)
        inputs = {restart: last / member.name}
        if setup.config.increment:
            inputs[restart] = last / "forecasts" / member.name
            inputs[fill(setup.config.increment, words)] = last / "increments" / member.name
        for name in further:
            carried = carried_in(last, member.name) / name
            # Until a member has its own, it takes the folder's. With none there, the program starts it afresh.
            if source := carried if carried.exists() else setup.file(name):
                inputs[name] = source

        _, *split = with_continuations(inputs[restart], Path(restart))
        inputs |= {name.as_posix(): path for path, name in split}
        forecasts += [continuation(Path(forecasts[0]), number + 1).as_posix() for number in range(len(split))]

        state = self.job.config.state
        check = ForecastCheck(
            name=forecasts[0],
            restart=inputs[restart],
            is_in_place=forecasts[0] == restart,
            fields=self.progress.fields or state.fields or [],
            end=self.job.expected_time(cycle, member.depth),
            keeps_time=self.progress.keeps_time.get(str(member.depth), False) and "time" not in state.ignore,
            last_digest=self.progress.digests.get(member.name),
            description=self.job.description(member.depth),
            options=state,
        )
        predicted = [fill(name, words) for name in self.job.tables]
        outputs = list(dict.fromkeys([*forecasts, *(name for name in predicted if not Path(name).is_absolute())]))
        place = self.folder.runs(cycle) / member.name
        return Run(member.label, self.runner.programs[member.depth], words, place, inputs, outputs, check)


class ProgramForecasts:
    """The runs of some members in one cycle. They are made at once.

    Args:
        finished: gets a member's depth whenever its run ends.
    """

    def __init__(
        self, forecaster: Forecaster, cycle: int, members: Sequence[EnsembleMember], finished: Callable[[int], object]
    ):
        self.forecaster = forecaster
        self.job = forecaster.job
        self.cycle = cycle
        self.members = {member.label: member for member in members}
        # By label, with the facts of the attempt that they were read from.
        self._predictions: dict[str, tuple[ForecastFacts, dict[int, pd.Series]]] = {}
        self._stations: dict[str, tuple[ForecastFacts, dict[str, float]]] = {}

        runs = [forecaster.run_of(member, cycle) for member in members]
        self.runs = EnsembleRuns(
            forecaster.runner, f"cycle-{cycle:04}", runs, self._judge, lambda label: finished(self.members[label].depth)
        )
        self.runs.complete([_far_apart(self._labels_at(depth)) for depth in range(len(self.job.setups))])
        self._warn_of_lost_files()

    def survivors(self) -> dict[str, Forecast]:
        """By the members' names."""
        accepted = self.runs.accepted.items()
        return {self.members[label].name: self._forecast(label, outcome.facts) for label, outcome in accepted}

    def reject(self, reasons: Mapping[str, str]) -> None:
        """By the members' names."""
        self.runs.reject({label_of(name): reason for name, reason in reasons.items()})

    def first_failure(self) -> str:
        return self.runs.first_failure()

    def tally(self, depth: int) -> Tally:
        outcomes = [self.runs.outcomes[label] for label in self._labels_at(depth)]
        failed = sum(not isinstance(outcome, Accepted) for outcome in outcomes)
        return Tally(
            forecasts=len(outcomes),
            failed=failed,
            retried=sum(len(outcome.faults) for outcome in outcomes) - failed,
            seconds=sum(outcome.seconds for outcome in outcomes),
        )

    def _labels_at(self, depth: int) -> list[str]:
        return [label for label, member in self.members.items() if member.depth == depth]

    def _forecast(self, label: str, facts: ForecastFacts) -> Forecast:
        run = self.runs.runs[label]
        member = self.members[label]
        program = self.job.setups[member.depth].config
        pairs = zip(program.restarts[1:], program.forecasts[1:], strict=True)
        return Forecast(
            start=run.inputs[fill(program.restarts[0], run.words)],
            output=run.done / run.outputs[0],
            state=run.done / facts.state,
            carried={read: run.done / fill(written, run.words) for read, written in pairs},
            kept=run.kept if run.kept.exists() else None,
            predictions=self._predictions[label][1] if label in self._predictions else {},
            tables={name: run.done / fill(name, run.words) for name in self.job.tables},
            stations=self._stations[label][1] if label in self._stations else {},
            digest=facts.digest,
            dried=facts.dried,
        )

    def _judge(self, accepted: Mapping[str, ForecastFacts]) -> Reasons:
        """Each program's runs are held against each other. A later check sees only those that passed the earlier."""
        reasons: Reasons = {}
        for depth in range(len(self.job.setups)):
            for check in (self._off_time, self._wild, self._unpredicted, self._unreported):
                labels = [label for label in self._labels_at(depth) if label in accepted and label not in reasons]
                if labels:
                    reasons |= check({label: accepted[label] for label in labels}, depth)
        return reasons

    def _off_time(self, facts: Mapping[str, ForecastFacts], depth: int) -> Reasons:
        """Only the other runs show whether a file with its old time is stale, or one with few records cut short."""
        clocks = {label: own.clock for label, own in facts.items()}
        advanced = [clocks[label].time for label, own in facts.items() if not own.is_behind]
        counts = collections.Counter(time for time in advanced if time is not None)
        if not counts:
            return {}
        self.forecaster.progress.keeps_time[str(depth)] = True
        if "time" in self.job.config.state.ignore:
            return {}

        usual = max(counts, key=lambda time: (counts[time], time))
        fullest = max((set(clock.times) for clock in clocks.values() if usual.matches(clock.time)), key=len)
        reasons = {}
        for label, clock in clocks.items():
            name = self.runs.runs[label].outputs[0]
            if facts[label].is_behind:
                reasons[label] = (
                    f"{name} is still of {clock.time}, when the forecast began. Is it the last cycle's file?"
                )
            elif not usual.matches(clock.time):
                reasons[label] = f"{name} is of {clock.time}, and the others of {usual}. Did the program stop early?"
            elif set(clock.times) < fullest:
                reasons[label] = f"{name} has only {len(clock.times)} of the {len(fullest)} records that others have."
        return reasons

    def _wild(self, facts: Mapping[str, ForecastFacts], depth: int) -> Reasons:
        """By each field's least and greatest value. The survey before the analysis looks at every cell."""
        if "wild" in self.job.config.state.ignore:
            return {}
        # The free run is meant to drift away from the others.
        facts = {label: own for label, own in facts.items() if self.members[label].number} or facts
        labels = list(facts)
        reasons = {}
        for field in set.intersection(*(set(own.extents) for own in facts.values())):
            extents = np.array([own.extents[field] for own in facts.values()])
            ends, starts = extents[:, :2], extents[:, 2:]
            scale = max(np.ptp(starts), np.median(np.ptp(ends, axis=1)))
            is_skewed = 0 <= np.median(ends[:, 0]) <= 0.01 * scale
            for index, side in wild_members(ends, scale * np.array([1, _SKEWED if is_skewed else 1])).items():
                reasons[labels[index]] = (
                    f"{field} reaches {ends[index, side]:.4g}, and in most members {np.median(ends[:, side]):.4g}. "
                    'If that is sound, set state.ignore = ["wild"].'
                )
        return reasons

    def _unpredicted(self, facts: Mapping[str, ForecastFacts], depth: int) -> Reasons:
        """Those whose own predictions cannot be read, lack a value that others have, or are wild."""
        label, first = next(iter(facts.items()))
        progress = self.forecaster.progress
        if progress.with_slots is None and depth == 0:
            progress.with_slots = first.clock.offsets(self.job.timetable.is_dated) is not None
        if not self.job.predicted_files or progress.with_slots is None:
            return {}
        sample = self.runs.runs[label].done / first.state
        sources = self.forecaster.predicted_sources(Restarts.of([sample], None, self.job.description(depth)))

        reasons = {}
        for label, own in facts.items():
            try:
                if label not in self._predictions or self._predictions[label][0] is not own:
                    self._predictions[label] = (own, self._read_predictions(label, sources))
            except InputError as error:
                reasons[label] = str(error)
        for number, scheduled in sources.items():
            predicted = {label: self._predictions[label][1][number] for label in facts if label not in reasons}
            predicted.pop(label_of(self.job.free_name), None)
            if predicted and scheduled.source.config.use:
                reasons |= self._odd_predictions(pd.DataFrame(predicted), scheduled)
        return reasons

    def _unreported(self, facts: Mapping[str, ForecastFacts], depth: int) -> Reasons:
        """Those whose own output lacks a station."""
        time = self.job.timetable.time(self.cycle)
        reasons = {}
        for label, own in facts.items():
            if label in self._stations and self._stations[label][0] is own:
                continue
            run = self.runs.runs[label]
            values = {}
            try:
                for number, name in self.job.station_files.items():
                    station = self.job.config.stations[number]
                    assert station.output is not None
                    values[station.name] = value_at(
                        ModelOutput(station.output).read(run.done / fill(name, run.words)), time
                    )
            except InputError as error:
                reasons[label] = str(error)
            self._stations[label] = (own, values)
        return reasons

    def _read_predictions(self, label: str, sources: Mapping[int, ScheduledSource]) -> dict[int, pd.Series]:
        run = self.runs.runs[label]
        predictions = {}
        for number, scheduled in sources.items():
            rows = scheduled.rows(self.cycle)
            path = run.done / fill(self.job.predicted_files[number], run.words)
            is_used = scheduled.source.rows["status"].to_numpy()[rows] == Status.USED
            if not is_used.any():
                predictions[number] = pd.Series(np.nan, rows)
                continue
            predictions[number] = scheduled.reader.read(path, rows, self.job.timetable.time(self.cycle))
            if predictions[number][is_used].isna().all() and "dry" not in self.job.config.state.ignore:
                raise InputError(f"{path.name} has NaN or no value for {scheduled.reader.describe(rows[is_used][0])}.")
        return predictions

    def _odd_predictions(self, predicted: pd.DataFrame, scheduled: ScheduledSource) -> Reasons:
        """`predicted` has a column for each run. A row that no run can predict is left out by the analysis."""
        ignored = self.job.config.state.ignore
        rows = scheduled.source.rows.loc[predicted.index]
        predicted = predicted[(rows["status"] == Status.USED) & predicted.notna().any(axis=1)]
        reasons = {}
        for label in predicted.columns[predicted.isna().any()] if "dry" not in ignored else ():
            row = scheduled.reader.describe(predicted[label].isna().idxmax())
            reasons[label] = (
                f"It predicts NaN or no value for {row}, and others have one. "
                'To leave such rows out instead, set state.ignore = ["dry"].'
            )
        if reasons or "wild" in ignored:
            return reasons
        predicted = predicted.dropna()
        return wild_predictions(predicted, rows.loc[predicted.index], scheduled.reader.describe)

    def _warn_of_lost_files(self) -> None:
        """A file that the program changes is as it was in the next cycle, unless it is listed as a restart."""
        if "restart" in self.job.config.state.ignore:
            return
        for depth, setup in enumerate(self.job.setups):
            outcomes = [own for label, own in self.runs.accepted.items() if self.members[label].depth == depth]
            changed = {name for outcome in outcomes for name in outcome.changed}
            created = {name for outcome in outcomes for name in outcome.created if _LIKE_A_RESTART.search(name)}
            names = [x for x in sorted(changed | created) if not (is_incidental(Path(x)) or _LIKE_A_LISTING.search(x))]
            if names:
                logger.warning(
                    "%s: the program writes %s, and no cycle gets that from the one before. If the model restarts from "
                    'such a file, list it in %s.restart. If not, set state.ignore = ["restart"].',
                    setup.key,
                    ", ".join(names[:5]),
                    setup.key,
                )


def _far_apart(labels: list[str]) -> list[str]:
    """The first, the last and the middle one go first, since neighbours may well fail for one reason."""
    picks = [labels[0], labels[-1], labels[len(labels) // 2]] if labels else []
    return list(dict.fromkeys([*picks, *labels]))
