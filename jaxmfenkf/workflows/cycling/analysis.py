"""From a cycle's forecasts to the next restarts, making up for the members that were lost."""

import dataclasses
import logging
import math
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.analysis import write_increments
from jaxmfenkf.io.observations.sources import Source
from jaxmfenkf.io.records import Member, members_in
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.stores import link_store, remove_store
from jaxmfenkf.io.time import Time
from jaxmfenkf.programs.pool import Cluster, Pool
from jaxmfenkf.programs.templates import MemberName, fill
from jaxmfenkf.workflows.build import filter_kind
from jaxmfenkf.workflows.cycling.folder import CycleFolder, Progress
from jaxmfenkf.workflows.cycling.forecasts import Forecast
from jaxmfenkf.workflows.cycling.job import CycleJob, label_of
from jaxmfenkf.workflows.cycling.observations import Schedule
from jaxmfenkf.workflows.offline.analysis import FileAnalysis, is_tiled
from jaxmfenkf.workflows.offline.guards import UnsoundMember
from jaxmfenkf.workflows.offline.job import partners_of
from jaxmfenkf.workflows.offline.survey import Survey, record_for

logger = logging.getLogger("jaxmfenkf")


class TooFewMembers(Exception):
    """Says which ensemble has how many left."""


class UnsoundForecasts(Exception):
    """`reasons` has, by the members' names, the faults that showed only as the ensemble was surveyed."""

    def __init__(self, reasons: Mapping[str, str]):
        self.reasons = reasons


@dataclasses.dataclass
class CycleAnalysis:
    """
    Attributes:
        config: the job's, or with the filter of an emulator.
        forecasts: those that succeeded, by the members' names.
    """

    job: CycleJob
    config: Config
    folder: CycleFolder
    progress: Progress
    cycle: int
    forecasts: Mapping[str, Forecast]

    def __post_init__(self) -> None:
        self.losses = self._losses()
        controls = tuple(self.losses[partner] for partner in partners_of(self.config))
        self.lost = Ensembles(self.losses[0], controls, tuple(self.losses[1:])).parts
        # By the file that the analysis reads: the member, and its forecast, which for a lost one is a survivor's.
        self.members: dict[Path, tuple[str, Forecast]] = {}

    def _losses(self) -> list[set[int]]:
        """The lost members of each independent ensemble, by number. A member is of no use without its control."""
        names = self.progress.ensembles
        failed = names.map(lambda own: {number for number, name in enumerate(own) if name not in self.forecasts})
        losses = [set(own) for own in failed.independent]
        for own, partner in zip(failed.controls, partners_of(self.config), strict=True):
            losses[partner] |= own

        for depth, (lost, own_names) in enumerate(zip(losses, names.independent, strict=True)):
            count = len(own_names)
            least = self._least_members(depth, count)
            if count == 1 and lost:
                raise TooFewMembers("the anchored filter's one full run, or its control, is lost")
            if count - len(lost) < min(least, count):
                level = f" of level {depth}" if depth else ""
                raise TooFewMembers(
                    f"only {count - len(lost)} of {count} members{level} are left, and the filter needs {least}"
                )
        return losses

    def _least_members(self, depth: int, count: int) -> int:
        half = math.ceil(count / 2)
        if depth:
            return max(half, 2)
        needs_a_spread = not filter_kind(self.config.filter.kind).is_anchored
        return max(self.job.options.least_members or half, 2 if needs_a_spread else 1)

    def survey(self) -> Survey:
        parts = Ensembles.of_parts(self._ensemble(part) for part in range(len(self.progress.names)))
        # Until it rains, the members of a river may all be alike.
        fallback = [] if self.progress.fields else self.job.first_fields()
        try:
            return Survey.of(self.config, parts, self.lost, self.progress.fields, may_reject=True, fallback=fallback)
        except UnsoundMember as fault:
            raise UnsoundForecasts({self._name_of(self.members[fault.member.path][1]): str(fault)}) from None

    def _name_of(self, forecast: Forecast) -> str:
        return next(name for name, own in self.forecasts.items() if own is forecast)

    def _ensemble(self, part: int) -> Restarts:
        """A lost member takes a survivor's files, for all that is not analysed."""
        names = self.progress.names[part]
        survivors = [self.forecasts[name] for number, name in enumerate(names) if number not in self.lost[part]]
        states, outputs = [], []
        for number, name in enumerate(names):
            if number in self.lost[part]:
                forecast = survivors[number % len(survivors)]
                state = self.folder.runs(self.cycle) / name / f"stand-in{forecast.state.suffix}"
                remove_store(state)
                link_store(forecast.state, state)
            else:
                forecast = self.forecasts[name]
                state = forecast.state
            self.members[state] = (name, forecast)
            states.append(state)
            outputs.append(forecast.output)

        depth = self.job.depths[part]
        description = self.job.description(depth)
        end = self.job.expected_time(self.cycle, depth) if self.progress.keeps_time.get(str(depth)) else None
        restarts = Restarts.of(states, end, description)
        if any(forecast.state != forecast.output for forecast in survivors):
            restarts.histories = Restarts.of(outputs, end, description)

        reference = self.folder.path / "reference" / f"{part}{states[0].suffix}"
        if self.cycle == 1:
            remove_store(reference)
            link_store(states[0], reference)
        restarts.reference = members_in(reference, None, False, description)[0][0]
        return restarts

    def check_wells(self, schedule: Schedule) -> None:
        """A cell that dries in one member is masked in all, and would take an observation there from them."""
        if "dry" in self.config.state.ignore:
            return
        reasons = {}
        for name in self.progress.ensembles.principal:
            forecast = self.forecasts.get(name)
            for scheduled in schedule.sources if forecast and forecast.dried else ():
                assert forecast is not None
                row = self._dry_row(forecast, scheduled.within(self.cycle))
                if row is not None:
                    reasons[name] = (
                        f"{forecast.output.name} has no value, or a dry cell, at {scheduled.reader.describe(row)}. "
                        'To leave such rows out instead, set state.ignore = ["dry"].'
                    )
        if reasons:
            raise UnsoundForecasts(reasons)

    def _dry_row(self, forecast: Forecast, source: Source) -> int | None:
        field = str(source.field)
        rows = source.rows[source.rows["status"] == Status.USED]
        if field not in forecast.dried or rows.empty or source.config.predicted or not source.config.use:
            return None
        start, end = (
            Restarts.of([path], None, self.job.description(0)).survey([field], may_be_dry=True)
            for path in (forecast.start, forecast.state)
        )
        found = Domain(start).locate(field, {name: rows[name].to_numpy() for name in source.places}, len(rows))
        is_dry = ~end[field].wet.reshape(-1)[np.asarray(found.nodes)] & (np.asarray(found.weights) > 0)
        is_lost = is_dry.any(axis=1) & (np.asarray(found.status) == Status.USED)
        return int(rows.index[is_lost][0]) if is_lost.any() else None

    def run(self, survey: Survey, schedule: Schedule, pool: Pool, sizes: dict[str, int]) -> FileAnalysis:
        """Write the members and the reports of this cycle to its folder. `sizes` is as for `FileAnalysis`."""
        sources = [scheduled.within(self.cycle) for scheduled in schedule.sources]
        partners = survey.partners(sources)
        time = self.job.timetable.time(self.cycle)
        record = record_for(survey, sources, partners, time, schedule.shape)
        if sources and not record.shares:
            logger.warning(
                "There is no observation to use in cycle %d, so the members are passed on unchanged.", self.cycle
            )

        def predictions(member: Member, source: Source, _: Time | None) -> pd.Series:
            number = next(number for number, own in enumerate(sources) if own is source)
            return self.members[member.path][1].predictions[number]

        state = self.folder.state(self.cycle)
        targets = {path: state / name for path, (name, _) in self.members.items()}
        analysis = FileAnalysis(
            survey, sources, partners, record, time, targets, self._inflation(), predictions, self._mixing(), sizes
        )
        analysis.check()

        shutil.rmtree(state, ignore_errors=True)
        (state / "reports").mkdir(parents=True)
        entries = len(survey.parts.principal.members) * survey.domain.size
        is_worth_spreading = is_tiled(self.config, entries, on_scheduler=False)
        analysis.run(state / "reports", pool if is_worth_spreading and isinstance(pool, Cluster) else None)
        shutil.rmtree(state / "reports" / ".tiles", ignore_errors=True)
        self._store_further_files(survey)
        return analysis

    def _inflation(self) -> Path | None:
        """The adaptive inflation that the last analysis left."""
        if self.cycle == 1:
            given = self.config.state.inflation
            return None if given is None else Path(given)
        path = self.folder.state(self.cycle - 1) / "reports" / "inflation.nc"
        return path if path.exists() else None

    def _mixing(self) -> dict[int, np.ndarray]:
        generator = np.random.default_rng([self.config.run.seeds[0], self.cycle])
        counts = [len(names) for names in self.progress.ensembles.independent]
        return {
            depth: refilling_matrix(counts[depth], lost, generator) for depth, lost in enumerate(self.losses) if lost
        }

    def _store_further_files(self, survey: Survey) -> None:
        state = self.folder.state(self.cycle)
        for restarts, depth in zip(survey.parts.parts, self.job.depths, strict=True):
            has_increments = self.job.setups[depth].config.increment or self.config.state.increments
            for number, path in enumerate(restarts.files, start=1):
                name, forecast = self.members[path]
                if has_increments:
                    write_increments(restarts, path, state / name, state / "increments" / name, survey.updated)
                    link_store(path, state / "forecasts" / name)
                words = self.job.timetable.words(self.cycle + 1, MemberName(Path(name).stem, number))
                for pattern, carried in forecast.carried.items():
                    link_store(carried, self.folder.carried(self.cycle, name) / fill(pattern, words))
        for name, forecast in self.forecasts.items():
            if forecast.kept is not None:
                link_store(forecast.kept, state / "reports" / "kept" / label_of(name))


def refilling_matrix(
    count: int, lost: Collection[int], generator: np.random.Generator
) -> Float[np.ndarray, "count count"]:
    """It mixes the survivors into `count` members with exactly their mean and covariance, each near its old self.

    So the analysis is that of the survivors alone, and keeps its shapes and its compilation.
    """
    kept = [member for member in range(count) if member not in lost]
    rank = len(kept) - 1
    wanted = generator.standard_normal((count, len(kept))) / np.sqrt(max(rank, 1))
    wanted[kept] = np.eye(len(kept))
    wanted -= wanted.mean(axis=0)
    # The nearest matrix with orthonormal columns keeps the covariance.
    left, _, right = np.linalg.svd(wanted - wanted.mean(axis=1, keepdims=True), full_matrices=False)
    matrix = np.zeros((count, count))
    matrix[:, kept] = 1 / len(kept) + np.sqrt((count - 1) / max(rank, 1)) * left[:, :rank] @ right[:rank]
    return matrix
