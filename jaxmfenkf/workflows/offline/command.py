"""`jaxmfenkf analyse`: from a configuration to analysed files."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import resolve_dtype
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.analysis import write_increments
from jaxmfenkf.io.config import Settings
from jaxmfenkf.io.cycles import write_series
from jaxmfenkf.io.files import is_stamped
from jaxmfenkf.io.inputs import input_files
from jaxmfenkf.io.observations.sources import nothing_left
from jaxmfenkf.io.outputs import Outputs, claim
from jaxmfenkf.io.restarts import Restarts, matching_files
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.stores import continuations, with_continuations
from jaxmfenkf.io.time import Time, is_same
from jaxmfenkf.programs.pool import Cluster, open_pool
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.analysis import REPORTS, FileAnalysis
from jaxmfenkf.workflows.offline.job import partners_of
from jaxmfenkf.workflows.offline.predictions import predicted_file
from jaxmfenkf.workflows.offline.settings import description_of, with_defaults
from jaxmfenkf.workflows.offline.stations import check_stations
from jaxmfenkf.workflows.offline.survey import Survey, record_for
from jaxmfenkf.workflows.offline.window import choose_rows

logger = logging.getLogger("jaxmfenkf")


def analyse(
    settings: Settings,
    out: Path,
    *,
    overwrite: bool = False,
    scheduler: str | None = None,
    source: Path | None = None,
    draw: Callable[[Path, Path], None] | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Write the analysed members and the reports to `out`, and return the summary."""
    inputs = input_files(with_defaults(settings), source)
    with claim(out, "analyse", overwrite=overwrite, inputs=inputs, settings=settings) as outputs:
        analysis = planned(settings)
        config = analysis.survey.config
        parts = analysis.survey.parts
        analysis.check()
        if config.filter.adaptive and analysis.inflation is None:
            logger.warning(
                "Adaptive inflation starts from 1. In the next call, set state.inflation to %s.", out / "inflation.nc"
            )
        names = _names(parts)
        increments = {path: _increment_of(name) for path, name in names.items() if config.state.increments}
        members = [twin for path, name in names.items() for _, twin in with_continuations(path, name)]
        _reserve(outputs, analysis, [*members, *increments.values()])
        analysis.targets = {path: outputs.stage / name for path, name in names.items()}
        with open_pool(scheduler, None, None, outputs.work) as pool:
            summary = analysis.run(outputs.stage, pool if isinstance(pool, Cluster) else None, progress)
        if config.stations:
            write_series(outputs.stage / "stations.csv", "station", [(analysis.time, analysis.stations)])
        if increments:
            for part in parts.parts:
                for path in part.files:
                    write_increments(
                        part, path, analysis.targets[path], outputs.stage / increments[path], analysis.survey.updated
                    )
        outputs.publish()
        if draw:
            for name in ("observations", "analysis"):
                draw(out / f"{name}.nc", outputs.stage / f"{name}.png")  # type: ignore[misc]
    return summary | {"out": str(out)}


def planned(settings: Settings) -> FileAnalysis:
    """All that can be known without writing anything."""
    parts = _parts(with_defaults(settings))
    if not parts.controls:
        check_spread("state.ensemble", parts.principal)
    config = with_defaults(settings, [len(part.members) for part in parts.independent])
    if config.state.perturb or (config.model and config.model.levels and not config.state.levels):
        raise InputError(
            "state.perturb and [[model.levels]] are for `jaxmfenkf cycle`. `analyse` takes members as they are."
        )
    _check_counts(config, parts)
    resolve_dtype(config.run.precision)
    guards.check_time(config, parts.principal)
    survey = Survey.of(config, parts)
    if any(station.predicted for station in config.stations):
        raise InputError("A station's `predicted` is for `cycle` and `forecast`. Give it a field and a place instead.")
    check_stations(config.stations, survey.domain)
    time = Time.of(config.state.time) or parts.principal.time
    sources = survey.read_sources(dated=time is None or time.is_date)
    for source in sources:
        choose_rows(source, time, parts.principal, config.state.ignore)
    timely = all(np.all(x.rows["cycle"][x.rows["status"] == Status.USED] == 1) for x in sources)
    timely = timely and any(np.any(x.rows["status"] == Status.USED) for x in sources)
    partners = survey.partners(sources)
    record = record_for(survey, sources, partners, time)
    if not record.shares and timely:
        raise nothing_left(sources)
    if not record.shares:
        logger.warning(
            "There is no observation to use%s, so the members are passed on unchanged.",
            "" if time is None else f" at {time}",
        )
    inflation = None if config.state.inflation is None else Path(config.state.inflation)
    return FileAnalysis(survey, sources, partners, record, time, {}, inflation)


def _reserve(outputs: Outputs, analysis: FileAnalysis, names: list[Path]) -> None:
    """Format version 2 kept no record of its members, but they lie beside its `analysis.nc`."""
    report = outputs.folder / "analysis.nc"
    parts = analysis.survey.parts.parts
    unrecorded = not outputs.files and report.is_file() and is_stamped(report)
    computed = [x for x in analysis.survey.config.observations if x.predicted]
    outputs.inputs |= {own.resolve() for part in parts for path in part.files for own in [path, *continuations(path)]}
    outputs.inputs |= {
        predicted_file(member, x).resolve() for part in parts for member in part.members for x in computed
    }
    outputs.reserve(REPORTS)
    if analysis.survey.config.stations:
        outputs.reserve(["stations.csv"])
    outputs.reserve((name.as_posix() for name in names), ours=lambda _: unrecorded)
    outputs.supersede()


def _parts(config: Config) -> Ensembles[Restarts]:
    state = config.state

    def find(pattern: str, key: str, section: Any) -> Restarts:
        description = description_of(section, None if section is state else state)
        return Restarts.of(matching_files(pattern, key), Time.of(state.time), description)

    controls, ancillaries = (
        tuple(
            find(getattr(level, role), f"state.levels.{index}.{role}", level)
            for index, level in enumerate(state.levels)
        )
        for role in ("control", "ancillary")
    )
    return Ensembles(find(str(state.ensemble), "state.ensemble", state), controls, ancillaries)


def _check_counts(config: Config, parts: Ensembles[Restarts]) -> None:
    principal = parts.principal
    for index, (control, partner) in enumerate(zip(parts.controls, partners_of(config), strict=True)):
        if (count := len(control.members)) != (above := len(parts.independent[partner].members)):
            raise InputError(
                f"state.levels.{index}.control has {count} members, but needs one for each of the {above} above it. "
                "Is one missing?"
            )
    for depth, part in enumerate(parts.ancillaries):
        check_spread(f"state.levels.{depth}.ancillary", part)
    for part in parts.parts:
        if None not in (part.time, principal.time) and not is_same(part.time, principal.time):
            message = f"{part.files[0]} is of the time {part.time}, and {principal.files[0]} of {principal.time}."
            guards.alarm(config.state.ignore, "time", message, refuse=True)


def check_spread(key: str, part: Restarts) -> None:
    if len(part.members) < 2:
        raise InputError(
            f"{key} is only {part.files[0]}, with one member. "
            "Name a file for each member, or one file with a dimension named `member`."
        )


def _increment_of(name: Path) -> Path:
    inside = name.parts[1:] if name.parts[0] == "members" else name.parts
    if name.suffix == ".zarr":
        return Path("increments", *inside).with_suffix(".nc")
    return Path("increments", *inside)


def _names(parts: Ensembles[Restarts]) -> dict[Path, Path]:
    """Each file's place in the output: under its old name, and under its old folder's if names recur."""
    names: dict[Path, Path] = {}
    for depth, own in enumerate([[parts.principal], *zip(parts.controls, parts.ancillaries, strict=True)]):
        files = [path for part in own for path in part.files]
        distinct = len({path.name for path in files}) == len(files)
        for path in files:
            if path in names:
                raise InputError(f"{path} is in two ensembles. Make the patterns match different files.")
            names[path] = Path(
                f"level-{depth}" if depth else "members",
                path.name if distinct else path.relative_to(os.path.commonpath(files)),
            )
    return names
