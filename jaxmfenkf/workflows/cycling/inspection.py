"""What can be known of a cycled run before any program has run."""

import dataclasses

from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.readings import readings_of
from jaxmfenkf.io.observations.sources import Source, assemble, nothing_left
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.io.stores import open_store, store_size
from jaxmfenkf.workflows.cycling.emulator import check_emulation
from jaxmfenkf.workflows.cycling.job import CycleJob
from jaxmfenkf.workflows.cycling.observations import cycles_of, survey_for_sources
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.inspection import Shown, facts_of, field_lines, filter_lines, heading, source_line
from jaxmfenkf.workflows.offline.job import partners_of
from jaxmfenkf.workflows.offline.predictions import arguments_of
from jaxmfenkf.workflows.offline.stations import check_stations
from jaxmfenkf.workflows.offline.survey import Survey

_SAMPLE = 2000
# As a cycle ends there are its start, its forecast and its analysis, and the published members, old and new.
_COPIES_ON_DISK = 5
# The arrays of the ensemble's size that are held while the first members are made.
_COPIES_IN_MEMORY = 4


def runs_by_depth(job: CycleJob) -> list[int]:
    """How often each program runs in a cycle."""
    sizes = [job.config.filter.members, *(level.members for level in job.model.levels)]
    levels = [sizes[depth] + sizes[partner] for depth, partner in enumerate(partners_of(job.config), start=1)]
    return [sizes[0] + bool(job.options.free_run), *levels]


def _state_size(job: CycleJob) -> int:
    with open_store(job.given.files[0]) as dataset:
        record = dataset.isel(job.given.members[0].slot)
        return sum(record[name].size for name in job.first_fields() if name in record)


def memory_needs(job: CycleJob) -> dict[str, float]:
    """Roughly, in bytes. A large state is analysed tile by tile, and so does not count there."""
    runs = sum(runs_by_depth(job))
    needs: dict[str, float] = {f"the analysis of {runs:,} members": 4 * 8 * runs**2}
    if job.config.state.perturb or job.model.levels:
        largest = max([job.config.filter.members, *(level.members for level in job.model.levels)])
        needs[f"making {largest:,} first members"] = _COPIES_IN_MEMORY * 8 * largest * _state_size(job)
    return needs


def disk_needs(job: CycleJob) -> dict[str, float]:
    """Roughly, in bytes."""
    ensemble = 0
    for setup, template, runs in zip(job.setups, job.templates, runs_by_depth(job), strict=True):
        further = [path for name in setup.config.restarts[1:] if (path := setup.file(name))]
        ensemble += runs * sum(map(store_size, [template.files[0], *further]))
    cycles = job.timetable.cycles
    kept = cycles // job.options.keep_every if job.options.keep_every else 0
    return {
        "the members and their working copies": _COPIES_ON_DISK * ensemble,
        f"the members of {kept:,} kept cycles": kept * ensemble,
        f"the mean, spread and increment of {cycles:,} cycles": cycles * 3 * 4 * _state_size(job),
    }


def _look_ahead(job: CycleJob) -> tuple[Survey, list[Source]]:
    """The sources, placed on the first restarts. One that observes what only a forecast holds is merely read."""
    candidates = job.given.candidates()
    placeable = []
    for source in job.config.observations:
        if _can_be_placed(source, candidates):
            placeable.append(source)
        else:
            readings_of(read_table(source), dated=job.timetable.is_dated).refuse_doubt()
    survey = survey_for_sources(job.config, job.given, job.first_fields(), placeable)
    sources = survey.read_sources(dated=job.timetable.is_dated)
    for placed in sources:
        placed.rows["cycle"] = cycles_of(placed, job.timetable, with_slots=True)
    return survey, sources


def _can_be_placed(source: SourceConfig, fields: list[str]) -> bool:
    if source.operator:
        return any(name in fields for name in arguments_of(source))
    if source.field:
        return source.field in fields
    return bool(source.predicted) or len(fields) == 1


def check_ahead(job: CycleJob) -> None:
    """So that a mistake in a source costs no forecast."""
    _check_sources(job, *_look_ahead(job))


def _check_sources(job: CycleJob, survey: Survey, sources: list[Source]) -> None:
    stations = [station for station in job.config.stations if station.field in (None, *survey.domain.layouts)]
    check_stations(stations, survey.domain)
    samples = []
    for source in sources:
        rows = source.rows[(source.rows["status"] == Status.USED) & (source.rows["cycle"] > 0)]
        samples.append(dataclasses.replace(source, rows=rows.iloc[:: 1 + len(rows) // _SAMPLE].copy()))
    if not samples or any(sample.rows.empty for sample in samples):
        return
    observations, _ = assemble(samples, survey.domain, None, None)
    if observations is None and len(samples) == len(job.config.observations):
        raise nothing_left(samples)
    guards.check_zeros(job.config, survey.watch, samples, survey.domain)
    guards.check_radii(job.config, samples, survey.domain)


def inspect_cycle(job: CycleJob) -> Shown:
    check_emulation(job)
    job.check_first_members()
    survey, sources = _look_ahead(job)
    _check_sources(job, survey, sources)
    timetable = job.timetable
    fields = {name: facts_of(layout) for name, layout in survey.domain.layouts.items()}
    forecasts = [runs * timetable.cycles for runs in runs_by_depth(job)]
    disk = sum(disk_needs(job).values())
    counted = []
    if sources:
        _, feedback = assemble(sources, survey.domain, timetable.cycles, None)
        counted = feedback.settled({}, timetable.cycles).by_source()

    summary = {
        "status": "ok",
        "family": survey.parts.principal.family,
        "time": timetable.start.stored,
        "cycles": timetable.cycles,
        "members": job.config.filter.members,
        "levels": [level.members for level in job.model.levels],
        "forecasts": forecasts,
        "disk": disk,
        "fields": fields,
        "sources": counted,
    }
    runs = " + ".join(map(str, forecasts))
    lines = [
        *heading(survey.parts.principal, timetable.start, job.config.filter.members),
        *filter_lines(job.config),
        f"Cycles:  {timetable.cycles}, up to {timetable.time(timetable.cycles)}, with {runs} forecasts",
        f"Disk:    about {disk / 1e6:,.1f} MB, and one copy of the programs' folders",
        *field_lines(fields),
        *map(source_line, counted),
    ]
    return summary, lines
