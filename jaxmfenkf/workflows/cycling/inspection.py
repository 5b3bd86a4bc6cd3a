"""What can be known of a cycle before any program has run."""

import dataclasses
from typing import Any

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.readings import readings_of
from jaxmfenkf.io.observations.sources import Source, assemble, nothing_left
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.workflows.cycling.first_members import first_fields
from jaxmfenkf.workflows.cycling.timetable import Timetable
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.inspection import Shown, facts_of, field_lines, filter_lines, heading, source_line
from jaxmfenkf.workflows.offline.job import partners_of
from jaxmfenkf.workflows.offline.predicting import arguments_of
from jaxmfenkf.workflows.offline.survey import Survey

_SAMPLE = 2000


def look_ahead(config: Config, given: Restarts, timetable: Timetable) -> tuple[Survey, list[Source]]:
    """The sources against the first restarts, so that a mistake costs no forecast.

    One that observes what only a forecast holds is merely read.
    """
    candidates = given.candidates()
    early = []
    for source in config.observations:
        needed = (
            [x for x in arguments_of(source) if x in candidates] if source.operator else [source.field or candidates[0]]
        )
        if (
            needed
            and set(needed) <= set(candidates)
            and (source.field or source.operator or source.predicted or len(candidates) == 1)
        ):
            early.append(source)
        else:
            readings_of(read_table(source), dated=bool(timetable.calendar)).refuse_doubt()
    fields = first_fields(config, given)
    known = {
        name: {x: y for x, y in (getattr(config.state, name) or {}).items() if x in fields}
        for name in ("bounds", "transforms")
    }
    ignored = [*config.state.ignore, *["duplicates"] * bool(config.state.perturb)]
    state = config.state.model_copy(update=known | {"fields": fields, "ignore": ignored})
    first = Restarts(given.members, given.clock, given.description)
    survey = Survey.of(config.model_copy(update={"observations": early, "state": state}), Ensembles(first))
    sources = survey.read_sources(dated=bool(timetable.calendar))
    for read in sources:
        read.rows["cycle"] = timetable.cycles_of(read, with_slots=True)
    return survey, sources


def check_ahead(config: Config, given: Restarts, timetable: Timetable) -> None:
    survey, sources = look_ahead(config, given, timetable)
    samples = []
    for source in sources:
        rows = source.rows[(source.rows["status"] == Status.USED) & (source.rows["cycle"] > 0)]
        samples.append(dataclasses.replace(source, rows=rows.iloc[:: 1 + len(rows) // _SAMPLE].copy()))
    if not samples or any(x.rows.empty for x in samples):
        return
    if assemble(samples, survey.domain, None, None)[0] is None and len(samples) == len(config.observations):
        raise nothing_left(samples)
    guards.check_zeros(config, survey.watch, samples, survey.domain)
    guards.check_radii(config, samples, survey.domain)


def inspect_cycle(config: Config, given: Restarts, timetable: Timetable) -> Shown:
    check_ahead(config, given, timetable)
    survey, sources = look_ahead(config, given, timetable)
    fields = {name: facts_of(layout) for name, layout in survey.domain.layouts.items()}
    levels = [level.members for level in config.model.levels]  # type: ignore[union-attr]
    sizes = [config.filter.members, *levels]
    forecasts = [
        sizes[0],
        *(sizes[depth] + sizes[partner] for depth, partner in enumerate(partners_of(config), start=1)),
    ]
    counted = (
        assemble(sources, survey.domain, timetable.cycles, None)[1].settled({}, timetable.cycles).by_source()
        if sources
        else []
    )
    summary: dict[str, Any] = {
        "status": "ok",
        "family": survey.parts.principal.family,
        "time": timetable.time(0),
        "cycles": timetable.cycles,
    }
    summary |= {
        "members": sizes[0],
        "levels": levels,
        "forecasts": [x * timetable.cycles for x in forecasts],
        "fields": fields,
        "sources": counted,
    }
    lines = [*heading(survey.parts.principal, timetable.time(0), sizes[0]), *filter_lines(config)]
    lines.append(
        f"Cycles:  {timetable.cycles}, up to {timetable.time(timetable.cycles)}, with "
        f"{' + '.join(map(str, summary['forecasts']))} forecasts"
    )
    return summary, [*lines, *field_lines(fields), *map(source_line, counted)]
