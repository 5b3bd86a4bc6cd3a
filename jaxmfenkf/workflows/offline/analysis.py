"""One analysis of surveyed files, and its reports."""

import collections
import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf import stages
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.io.analysis import ESTIMATES, read_inflation, write_fields
from jaxmfenkf.io.feedback import FeedbackTable, entries_of
from jaxmfenkf.io.files import stamp
from jaxmfenkf.io.observations.sources import Source
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.time import Time, clock_attributes
from jaxmfenkf.observations.records import External
from jaxmfenkf.programs.pool import Cluster
from jaxmfenkf.stages.names import update_of
from jaxmfenkf.workflows.build import filter_kind
from jaxmfenkf.workflows.factories import named_stage
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.job import Job, Outcome
from jaxmfenkf.workflows.offline.predictions import Predictions, beside_members, needs_predicting, record_of
from jaxmfenkf.workflows.offline.stations import Estimate, estimates_at, station_stencils, with_analysis_at_rows
from jaxmfenkf.workflows.offline.survey import Record, Survey
from jaxmfenkf.workflows.offline.tiles import analyse_in_tiles
from jaxmfenkf.workflows.offline.whole import analyse_whole

logger = logging.getLogger("jaxmfenkf")

REPORTS = ("analysis.nc", "analysis.png", "observations.nc", "observations.png", "inflation.nc")
# An ensemble of more values than this goes tile by tile, if its filter can.
_FITS_IN_MEMORY = 2**24


@dataclasses.dataclass
class FileAnalysis:
    """
    Attributes:
        targets: where each file's analysed copy goes.
        inflation: the last analysis's `inflation.nc`.
        predictions: gives what a member's own model predicted for a source.
        mixing, sizes: as for `Job` and `analyse_whole`.
        info, feedback, stations: what came of it, once it has run.
    """

    survey: Survey
    sources: list[Source]
    partners: list[str | None]
    record: Record
    time: Time | None
    targets: dict[Path, Path]
    inflation: Path | None = None
    predictions: Predictions = beside_members
    mixing: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    sizes: dict[str, int] = dataclasses.field(default_factory=dict)
    info: StepInfo = dataclasses.field(init=False)
    feedback: FeedbackTable = dataclasses.field(init=False)
    stations: dict[str, Estimate] = dataclasses.field(init=False)

    def check(self) -> None:
        config = self.survey.config
        domain = self.survey.domain
        guards.check_zeros(config, self.survey.watch, self.sources, domain)
        guards.check_radii(config, self.sources, domain)
        if self.inflation is not None:
            guards.check_inflation(config, self.inflation, domain, self.time)

    def job(self) -> Job:
        config = self.survey.config
        parts = self.survey.parts
        domain = self.survey.domain
        if self.inflation:
            memory = read_inflation(self.inflation, domain, config.filter.adaptive == "local")
        else:
            memory = None
        observation = self.record.observation
        job = Job(
            config, parts, self.targets, domain, self.survey.updated, observation, self.record.key, memory, self.mixing
        )
        special = [
            x
            for x, partner in zip(self.sources, self.partners, strict=True)
            if any(needs_predicting(part, x, partner) for part in parts.parts)
        ]
        if not special:
            return job
        shares = [share for share in self.record.shares if any(share.source is source for source in special)]
        beyond = job.refilled(
            Ensembles.of_parts(record_of(parts.parts, shares, observation.count, self.time, self.predictions))
        )
        where = np.any([np.any(x != 0, axis=0) for x in beyond.parts], axis=0)
        return dataclasses.replace(job, observation=replace(observation, external=External(where, beyond)))

    def run(self, folder: Path, cluster: Cluster | None = None, progress: bool = False) -> dict[str, Any]:
        """Write the members to their targets and the reports to `folder`. Returns the summary."""
        job = self.job()
        config = self.survey.config
        members = len(job.parts.principal.members)
        tiled = is_tiled(config, members * job.domain.size, cluster is not None)
        try:
            if tiled:
                outcome = analyse_in_tiles(job, folder / ".tiles", cluster, progress)
            else:
                outcome = analyse_whole(job, self.sizes)
        except FloatingPointError:
            raise InputError(
                "The analysis is not finite, so nothing was written. Do the members hold huge values?"
            ) from None
        self.info = outcome.info
        self.feedback = self.record.feedback.settled(entries_of(outcome.info.feedback), 1)
        self.feedback.rows = with_analysis_at_rows(self.feedback.rows, self.sources, job, outcome)
        self.stations = estimates_at(station_stencils(config.stations, job.domain), job, outcome)
        guards.check_misfits(config, self.feedback.rows, self.sources, job.domain)
        _report(folder, job, outcome, self.feedback, self.sources, self.time)
        summary = {"status": "ok", "members": members, "fields": job.updated, "time": self.time and self.time.stored}
        return summary | {"counts": self.feedback.counts(), "sources": self.feedback.by_source(), "tiled": tiled}


def is_tiled(config: Config, entries: int, on_scheduler: bool) -> bool:
    is_asked_for = bool(on_scheduler or config.state.tile)
    kind = filter_kind(config.filter.kind)
    update = update_of(named_stage(config.filter.update or "perturbed"))
    if kind.analyse is not Filter.analyse:
        reason = f"{kind.__name__} has its own `analyse`, of a whole state"
    elif isinstance(update, stages.Analysis):
        reason = f"The analysis {update.label} takes a whole state"
    else:
        return is_asked_for or entries > _FITS_IN_MEMORY
    if is_asked_for:
        raise InputError(f"{reason}. Leave out --scheduler and state.tile.")
    return False


def _report(
    stage: Path, job: Job, outcome: Outcome, feedback: FeedbackTable, sources: list[Source], time: Time | None
) -> None:
    settings = {name: x for name, x in job.config.dump().items() if name in ("state", "observations", "filter", "run")}
    when = {} if time is None else {"analysis_time": time.stored}
    updated = Domain({name: job.domain.layouts[name] for name in job.updated})
    write_fields(stage / "analysis.nc", updated, ESTIMATES, outcome.estimate, stamp("analysis", settings) | when)
    if job.config.filter.adaptive or job.config.filter.calibrate:
        if job.config.filter.adaptive == "local":
            kinds = {"inflation": "adaptive inflation factor"}
        else:
            kinds = {}
        memory = {"factor": outcome.factor, "calibration": np.asarray(outcome.calibration, float)}
        write_fields(
            stage / "inflation.nc", job.domain, kinds, outcome.estimate, stamp("inflation", settings) | memory | when
        )
    calendars = [x.readings.times.calendar for x in sources if x.readings.times and x.readings.times.kind == "date"]
    stored = (feedback.rows["time"].to_numpy(), clock_attributes(next(iter(calendars), None)))
    if sources:
        feedback.write(stage / "observations.nc", stored, stamp("observations", settings))
    for name, count in sum(map(collections.Counter, outcome.clipped), collections.Counter()).items():
        logger.warning(
            "%d analysed values of %s lie beyond what its type, packing or valid range can hold, and are stored as the "
            "nearest that fits. Set state.bounds, or widen the packing.",
            count,
            name,
        )
