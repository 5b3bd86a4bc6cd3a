"""One cycle after another. All that a later call needs is in the folder `work`, and `progress.json` says what is valid.

work/0003/          the restarts after cycle 3, and its reports
work/forecasts/     what the programs of the next cycle have left so far
work/reference/     the first forecasts, whose levels stand for all in localization
"""

import dataclasses
import json
import logging
import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.disk import write_text
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.analysis import write_increments
from jaxmfenkf.io.cycles import statistics_of
from jaxmfenkf.io.observations.sources import Source
from jaxmfenkf.io.records import Member, is_same, members_in
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config, ProgramConfig, SourceConfig
from jaxmfenkf.io.stores import remove_store
from jaxmfenkf.programs.pool import Cluster
from jaxmfenkf.workflows.build import filter_kind
from jaxmfenkf.workflows.cycling.first_members import first_fields, level_template, write_first
from jaxmfenkf.workflows.cycling.forecasts import STATE, Expected
from jaxmfenkf.workflows.cycling.refilling import refilling_matrix
from jaxmfenkf.workflows.cycling.timetable import Timetable
from jaxmfenkf.workflows.offline.analysis import Analysis, is_tiled
from jaxmfenkf.workflows.offline.job import partners_of
from jaxmfenkf.workflows.offline.settings import description_of
from jaxmfenkf.workflows.offline.survey import Survey, record_for
from jaxmfenkf.workflows.programs import Ending, Run, filled, inside_folder
from jaxmfenkf.workflows.running import Runner, Stopped, linked

logger = logging.getLogger("jaxmfenkf")


@dataclasses.dataclass
class Progress:
    """
    Attributes:
        stamp: the versions, and the configuration.
        history: the statistics of each finished cycle.
        keeps_time: for each program, whether it advances the time in its files, once that is known.
        digests: of each member's last forecast.
        stopped: why the last call did.
        emulation: `since` which cycle an emulator is used, and why it was `dropped`.
    """

    stamp: dict[str, Any]
    names: list[list[str]]
    history: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    sources: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    fields: list[str] = dataclasses.field(default_factory=list)
    with_slots: bool | None = None
    keeps_time: dict[str, bool] = dataclasses.field(default_factory=dict)
    digests: dict[str, str] = dataclasses.field(default_factory=dict)
    stopped: str | None = None
    finished: bool = False
    emulation: dict[str, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class Driver:
    """`dated`: for each program, whether its files' times are the cycle's. `home` is the configuration's folder."""

    config: Config
    timetable: Timetable
    given: Restarts
    progress: Progress
    work: Path
    runner: Runner
    home: Path
    sources: list[tuple[Source, dict[int, np.ndarray]]] = dataclasses.field(default_factory=list)
    partners: list[str | None] = dataclasses.field(default_factory=list)
    shape: tuple[int, int] = (1, 1)
    sizes: dict[str, int] = dataclasses.field(default_factory=dict)

    @property
    def names(self) -> Ensembles[list[str]]:
        return Ensembles.of_parts(self.progress.names)

    @property
    def programs(self) -> list[ProgramConfig]:
        return [self.config.model, *self.config.model.levels]  # type: ignore[list-item,union-attr]

    @property
    def depths(self) -> list[int]:
        levels = tuple(range(1, len(self.programs)))
        return Ensembles(0, levels, levels).parts

    def state(self, cycle: int) -> Path:
        return self.work / f"{cycle:04}"

    def save(self) -> None:
        write_text(self.work / "progress.json", json.dumps(vars(self.progress)))

    def begin(self) -> None:
        folder = self.state(0)
        write_first(self.config, self.given, self.names, folder, self.timetable.time(0))
        for names, depth in zip(self.names.parts, self.depths, strict=True):
            if self.programs[depth].increment:
                first = self._restarts([folder / name for name in names], depth, None)
                fields = first_fields(self.config, self.given)
                for name in names:
                    write_increments(first, folder / name, folder / name, folder / "increments" / name, fields)
                    linked(folder / name, folder / "forecasts" / name)
        self.save()

    def _restarts(self, paths: list[Path], depth: int, end: Any) -> Restarts:
        description = (
            description_of(self.config.model.levels[depth - 1], self.config.state) if depth else self.given.description  # type: ignore[union-attr]
        )
        return Restarts.of(paths, end, description)

    def _end(self, cycle: int, depth: int) -> Any:
        """The time that a forecast's file should give, if it counts time as the cycle does."""
        start = self.timetable.time(0)
        own = level_template(self.config, depth).time if depth else self.given.time
        alike = (own is None and isinstance(start, str)) or (
            type(own) is type(start) and (depth or is_same(own, start))
        )
        return self.timetable.time(cycle) if alike and "time" not in self.config.state.ignore else None

    def _predicted(self, source: SourceConfig, words: dict[str, Any]) -> str:
        """In the member's folder, where the program leaves it."""
        return filled(inside_folder(str(source.predicted), self.home), words)

    def _run(self, cycle: int, name: str, depth: int, end: Any) -> Run:
        program, last, state = self.programs[depth], self.state(cycle - 1), self.config.state
        words = self.timetable.words(cycle, Path(name).stem)
        restart, forecast = (filled(str(x), words) for x in (program.restart, program.forecast or program.restart))
        inputs = {restart: last / name}
        if program.increment:
            inputs = {restart: last / "forecasts" / name, filled(program.increment, words): last / "increments" / name}
        columns = [self._predicted(x, words) for x in self.config.observations if x.predicted]
        columns = [x for x in columns if not Path(x).is_absolute()]
        clock = (self.config.model.levels[depth - 1].coordinates if depth else {}).get("time") or state.coordinates.get(  # type: ignore[union-attr]
            "time"
        )
        expected = Expected(
            name=forecast,
            restart=inputs[restart],
            fields=self.progress.fields or state.fields,
            end=end,
            keeps_time=self.progress.keeps_time.get(str(depth), False) and "time" not in state.ignore,
            stale=self.progress.digests.get(name),
            clock=clock,
            may_be_dry="dry" in state.ignore,
            whole=forecast == restart,
            columns=columns,
        )
        label = str(Path(name).with_suffix("")).removeprefix("members/")
        place = self.work / "forecasts" / f"{cycle:04}" / name
        return Run(
            label, program, words, place, inputs, [forecast, *columns], expected, self.runner.outputs.folder.absolute()
        )

    def forecast(self, cycle: int, finished: Callable[[int, Ending], Any]) -> dict[str, tuple[Run, Ending]]:
        """By each member's name."""
        depths = {name: depth for names, depth in zip(self.names.parts, self.depths, strict=True) for name in names}
        return self.run_programs(cycle, depths, finished)

    def run_programs(
        self, cycle: int, depths: dict[str, int], finished: Callable[[int, Ending], Any]
    ) -> dict[str, tuple[Run, Ending]]:
        """For the members that `depths` names."""
        ends = [self._end(cycle, depth) for depth in range(len(self.programs))]
        found: dict[str, tuple[Run, Ending]] = {}
        pending = list(depths)
        while pending:
            runs = [self._run(cycle, name, depths[name], ends[depths[name]]) for name in pending]
            by_label = {run.label: depths[name] for run, name in zip(runs, pending, strict=True)}
            endings = self.runner.run(
                runs,
                f"cycle-{cycle:04}",
                lambda x, by_label=by_label: finished(by_label[x.label], x),  # type: ignore[misc]
            )
            found |= dict(zip(pending, zip(runs, endings, strict=True), strict=True))
            # Only the others show whether a file that still has its old time is an old file.
            notes = {
                name: ending.notes for name, (_, ending) in found.items() if ending.notes and ending.notes["timed"]
            }
            learned = {depths[name] for name, x in notes.items() if not x["behind"]}
            self.progress.keeps_time |= {str(depth): True for depth in learned}
            pending = [
                name
                for name, x in notes.items()
                if x["behind"] and depths[name] in learned and "time" not in self.config.state.ignore
            ]
        return found

    def _losses(self, cycle: int, forecasts: dict[str, tuple[Run, Ending]]) -> list[set[int]]:
        """For each independent ensemble. A member is of no use without its control."""
        failed = self.names.map(lambda names: {i for i, name in enumerate(names) if forecasts[name][1].notes is None})
        losses = [set(own) for own in failed.independent]
        for own, partner in zip(failed.controls, partners_of(self.config), strict=True):
            losses[partner] |= own
        anchored = filter_kind(self.config.filter.kind).always_redraws
        for depth, (lost, names) in enumerate(zip(losses, self.names.independent, strict=True)):
            stated = self.config.cycle.least_members if not depth else None  # type: ignore[union-attr]
            least = max(stated or math.ceil(len(names) / 2), 1 if anchored and not depth else 2)
            if len(names) - len(lost) < min(least, len(names)):
                ending = next(x for _, x in forecasts.values() if x.notes is None)
                what = (
                    "the anchored filter's one full run, or its control, is lost"
                    if len(names) == 1
                    else f"only {len(names) - len(lost)} of {len(names)} members{f' of level {depth}' * bool(depth)} "
                    f"are left, and it takes {least}"
                )
                raise Stopped(
                    f"Stopped in cycle {cycle}: {what}. First, {ending.label}: "
                    f"{ending.faults[-1][0] if ending.faults else 'cancelled.'} "
                    f"The logs are in {self.runner.outputs.folder / 'logs'}. Mend the cause, and go on with --resume."
                )
        return losses

    def _ensemble(
        self, cycle: int, part: int, runs: list[tuple[Run, Ending]], lost: set[int]
    ) -> tuple[Restarts, dict[Path, Run]]:
        """A lost member has a survivor's file, for all that is not analysed."""
        kept = [pair for number, pair in enumerate(runs) if number not in lost]
        depth, states, histories, by_path = self.depths[part], [], [], {}
        for number, (run, ending) in enumerate(runs):
            donor, ending = kept[number % len(kept)] if number in lost else (run, ending)
            histories.append(donor.done / donor.outputs[0])
            states.append(donor.done / STATE if ending.notes["own_state"] else histories[-1])  # type: ignore[index]
            if number in lost:
                remove_store(twin := run.place / f"stand-in{states[-1].suffix}")
                linked(states[-1], twin)
                states[-1] = twin
            by_path[states[-1]] = donor
        end = runs[0][0].accept.end if self.progress.keeps_time.get(str(depth)) else None  # type: ignore[attr-defined]
        restarts = self._restarts(states, depth, end)
        if any(ending.notes["own_state"] for _, ending in kept):  # type: ignore[index]
            restarts.histories = self._restarts(histories, depth, end)
        reference = self.work / "reference" / f"{part}{states[0].suffix}"
        if cycle == 1:
            remove_store(reference)
            linked(states[0], reference)
        restarts.reference = members_in(reference, None, False, restarts.description.coordinates.get("time"))[0][0]
        return restarts, by_path

    def _read_sources(self, survey: Survey) -> None:
        """Once. The largest record sets the shape of all, so that one compilation serves."""
        sources = survey.read_sources(dated=bool(self.timetable.calendar))
        self.partners, width, corners = survey.partners(sources), np.zeros(self.timetable.cycles + 1, int), 1
        for source in sources:
            cycles = self.timetable.cycles_of(source, bool(self.progress.with_slots))
            usable = source.rows[(source.rows["status"] == Status.USED) & (cycles > 0)]
            width += np.bincount(cycles[usable.index], minlength=len(width))
            if usable.empty:
                span = source.readings.times.span if source.readings.times else ""
                source.readings.table.warn(
                    f"none of its values lies in a cycle from {self.timetable.time(0)} to "
                    f"{self.timetable.time(self.timetable.cycles)}.{span}"
                )
            else:
                sample = usable.iloc[:: 1 + len(usable) // 200]
                try:
                    found = survey.domain.locate(
                        str(source.field), {x: sample[x].to_numpy() for x in source.places}, len(sample)
                    )
                except InputError as error:
                    source.readings.table.refuse(str(error))
                corners = max(corners, found.nodes.shape[1])
            self.sources.append((source, dict(source.rows.groupby(cycles).indices)))
        self.shape = (max(1, int(width[1:].max())), corners)

    def analyse(self, cycle: int, forecasts: dict[str, tuple[Run, Ending]]) -> Analysis:
        config, losses, folder = self.config, self._losses(cycle, forecasts), self.state(cycle)
        lost = Ensembles(losses[0], tuple(losses[x] for x in partners_of(config)), tuple(losses[1:])).parts
        parts = []
        targets: dict[Path, Path] = {}
        runs: dict[Path, Any] = {}
        for part, names in enumerate(self.names.parts):
            restarts, by_path = self._ensemble(cycle, part, [forecasts[name] for name in names], lost[part])
            parts.append(restarts)
            targets |= {path: folder / name for path, name in zip(restarts.files, names, strict=True)}
            runs |= by_path
        survey = Survey.of(config, Ensembles.of_parts(parts), lost, self.progress.fields)
        if self.progress.with_slots is None:
            self.progress.with_slots = (parts[0].histories or parts[0]).clock.offsets(
                bool(self.timetable.calendar)
            ) is not None
        if not self.sources:
            self._read_sources(survey)
        elif any(self.partners):
            survey.partners([source for source, _ in self.sources])
        sources = [
            dataclasses.replace(x, rows=x.rows.iloc[rows.get(cycle, [])].assign(cycle=1)) for x, rows in self.sources
        ]
        record = record_for(survey, sources, self.partners, self.timetable.time(cycle), self.shape)
        if not record.shares:
            logger.warning("There is no observation to use in cycle %d, so the members are passed on unchanged.", cycle)

        def find(member: Member, source: SourceConfig) -> Path:
            return runs[member.path].done / self._predicted(source, dict(runs[member.path].words))

        generator = np.random.default_rng([config.run.seeds[0], cycle])
        mixing = {
            depth: refilling_matrix(len(self.names.independent[depth]), own, generator)
            for depth, own in enumerate(losses)
            if own
        }
        inflation = self.state(cycle - 1) / "reports" / "inflation.nc" if cycle > 1 else config.state.inflation
        inflation = Path(inflation) if (inflation and Path(inflation).exists()) or (cycle == 1 and inflation) else None
        analysis = Analysis(
            survey,
            sources,
            self.partners,
            record,
            self.timetable.time(cycle),
            targets,
            inflation,
            find,
            mixing,
            self.sizes,
        )
        analysis.check()
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "reports").mkdir(parents=True)
        large = is_tiled(config, len(parts[0].members) * survey.domain.size, on_scheduler=False)
        analysis.run(folder / "reports", self.runner.pool if large and isinstance(self.runner.pool, Cluster) else None)
        shutil.rmtree(folder / "reports" / ".tiles", ignore_errors=True)
        for restarts, depth in zip(parts, self.depths, strict=True):
            for path in restarts.files if self.programs[depth].increment or config.state.increments else ():
                name = targets[path].relative_to(folder)
                write_increments(restarts, path, targets[path], folder / "increments" / name, survey.updated)
                linked(path, folder / "forecasts" / name)
        for run, ending in forecasts.values():
            if ending.notes is not None and (run.done / ".kept").exists():
                linked(run.done / ".kept", folder / "reports" / "kept" / run.label)
        return analysis

    def advance(
        self, finished: Callable[[int, Ending], Any], inspect: Callable[[Analysis], Any] = lambda _: None
    ) -> None:
        """One cycle. It counts from the moment that `progress.json` is replaced."""
        progress, began = self.progress, time.monotonic()
        cycle = len(progress.history) + 1
        forecasts = self.forecast(cycle, finished)
        halfway = time.monotonic()
        analysis = self.analyse(cycle, forecasts)
        inspect(analysis)
        by_depth: list[list[Ending]] = [[] for _ in self.programs]
        for names, depth in zip(self.names.parts, self.depths, strict=True):
            by_depth[depth] += [
                forecasts[name][1] for name in names if "emulated" not in (forecasts[name][1].notes or ())
            ]
        progress.history.append(
            statistics_of(analysis.feedback)
            | {
                "time": self.timetable.number(cycle),
                "forecasts": [len(own) for own in by_depth],
                "failed": [sum(x.notes is None for x in own) for own in by_depth],
                "retried": [sum(len(x.faults) - (x.notes is None) for x in own) for own in by_depth],
                "program_seconds": [sum(x.seconds for x in own) for own in by_depth],
                "forecast_seconds": halfway - began,
                "analysis_seconds": time.monotonic() - halfway,
            }
        )
        progress.sources = [
            x | {"use": own.use} for x, own in zip(analysis.feedback.sources, self.config.observations, strict=True)
        ]
        progress.fields, progress.stopped = analysis.survey.updated, None
        progress.digests = {name: ending.notes["digest"] for name, (_, ending) in forecasts.items() if ending.notes}
        self.save()

    def tidy(self) -> None:
        """Of all but the last cycle's restarts, and the next one's forecasts."""
        done = len(self.progress.history)
        old = [x for x in self.work.glob("[0-9]*") if x != self.state(done)]
        for folder in [*old, *(x for x in self.work.glob("forecasts/*") if int(x.name) <= done)]:
            shutil.rmtree(folder, ignore_errors=True)
