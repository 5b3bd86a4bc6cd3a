"""From a configuration to analysed files."""

import collections
import contextlib
import logging
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import resolve_dtype
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.analysis import ESTIMATES, read_inflation, write_fields
from jaxmfenkf.io.calendar import seconds_at, seconds_per_unit
from jaxmfenkf.io.config import Settings, validate
from jaxmfenkf.io.feedback import FeedbackTable, entries_of
from jaxmfenkf.io.files import is_stamped, stamp
from jaxmfenkf.io.inputs import input_files
from jaxmfenkf.io.observations.sources import Source, assemble, read_source
from jaxmfenkf.io.outputs import Outputs, claim
from jaxmfenkf.io.restarts import Moment, Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.workflows.build import filter_kind
from jaxmfenkf.workflows.cluster import connect
from jaxmfenkf.workflows.offline.job import Job, Outcome
from jaxmfenkf.workflows.offline.tiles import analyse_in_tiles
from jaxmfenkf.workflows.offline.whole import analyse_whole

logger = logging.getLogger("jaxmfenkf")

_REPORTS = ("analysis.nc", "analysis.png", "observations.nc", "observations.png", "inflation.nc")
# An ensemble of more values than this goes tile by tile, if its filter can.
_FITS_IN_MEMORY = 2**24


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
    inputs = input_files(_with_defaults(settings), source)
    with claim(out, "analyse", overwrite=overwrite, inputs=inputs, settings=settings) as outputs:
        summary = _analyse(settings, outputs, scheduler, progress)
        outputs.publish()
        for name in ("observations", "analysis") if draw else ():
            draw(out / f"{name}.nc", outputs.stage / f"{name}.png")  # type: ignore[misc]
    return summary


def _reserve(outputs: Outputs, parts: list[Restarts], names: dict[Path, Path]) -> None:
    """Format version 2 kept no record of its members, but they lie beside its `analysis.nc`."""
    report = outputs.folder / "analysis.nc"
    unrecorded = not outputs.files and report.is_file() and is_stamped(report)
    outputs.inputs |= {path.resolve() for part in parts for path in part.files}
    outputs.reserve(_REPORTS)
    outputs.reserve((name.as_posix() for name in names.values()), ours=lambda _: unrecorded)
    outputs.supersede()


def _analyse(settings: Settings, outputs: Outputs, scheduler: str | None, progress: bool) -> dict[str, Any]:
    out, stage = outputs.folder, outputs.stage
    config = _with_defaults(settings)
    state, parts = config.state, _parts(config)
    config = _with_defaults(settings, [len(part.members) for part in parts[::2]])
    resolve_dtype(config.run.precision)
    domain = Domain(parts[0].layouts, {name: (low, high) for name, (low, high) in state.bounds.items()})
    time = parts[0].time if state.time is None else state.time
    sources = [read_source(source, domain, dated=not isinstance(time, float)) for source in config.observations]
    for source in sources:
        _choose_rows(source, time)
    observations, feedback = assemble(sources, domain, 1, None)
    # Each analysis must perturb the observations anew, though its seed is the same.
    key = jax.random.fold_in(
        jax.random.key(config.run.seeds[0]), zlib.crc32(f"{time}".encode() + observations.values.tobytes())
    )
    memory = (
        None
        if state.inflation is None
        else read_inflation(Path(state.inflation), domain, config.filter.adaptive == "local")
    )
    if config.filter.adaptive and memory is None:
        logger.warning(
            "Adaptive inflation starts from 1. In the next call, set state.inflation to %s.", out / "inflation.nc"
        )
    names, tiled = _names(parts), _is_tiled(config, len(parts[0].members) * domain.size, scheduler)
    _reserve(outputs, parts, names)

    with contextlib.ExitStack() as stack:
        client = stack.enter_context(connect(scheduler)) if scheduler else None
        job = Job(
            config,
            Ensembles.of_parts(parts),
            {path: stage / name for path, name in names.items()},
            domain,
            observations.record(1),
            key,
            memory,
        )
        try:
            outcome = analyse_in_tiles(job, stage / ".tiles", client, progress) if tiled else analyse_whole(job)
        except FloatingPointError:
            raise InputError(
                "The analysis is not finite, so nothing was written. Do the members hold huge values?"
            ) from None
        feedback = feedback.settled(entries_of(outcome.feedback), 1)
        _report(stage, job, outcome, feedback, sources, time)
    summary = {"status": "ok", "members": len(parts[0].members), "fields": list(domain.layouts), "time": time}
    summary |= {"counts": feedback.counts(), "sources": feedback.by_source(), "tiled": tiled, "out": str(out)}
    return summary


def _with_defaults(settings: Settings, members: list[int] | None = None) -> Config:
    """Until the `members` of each ensemble are counted, any number stands in."""
    given = validate(settings | {"filter": {}})
    chosen, levels = settings.get("filter", {}), given.state.levels
    if given.state.ensemble is None:
        raise InputError('state.ensemble is missing. Name the members\' files: [state] ensemble = "members/*.nc".')
    if not given.observations:
        raise InputError("There are no observations. Add [[observations]]; `jaxmfenkf inspect FILE` prints a block.")
    for name in sorted(given.problem.model_fields_set - {"snapshots"}):
        raise InputError(f"problem.{name} does not apply to `analyse`, which runs no model. Remove it.")
    if not isinstance(chosen, dict) or not isinstance(chosen.get("levels", []), list):
        return validate(settings)
    counts = members or [chosen.get("members", 2)] * (1 + len(levels))
    if chosen.get("members", counts[0]) != counts[0]:
        raise InputError(
            f"filter.members = {chosen['members']}, but {given.state.ensemble} has {counts[0]}. Is one missing?"
        )
    own: list[Any] = [*chosen.get("levels", []), *[{}] * len(levels)]
    entries = [
        {"inflation": x.inflation or 1.0, "beside": x.beside} | own[i] | {"members": max(2, counts[i + 1])}
        for i, x in enumerate(levels)
    ]
    options = {"kind": "mfenkf" if levels else "enkf", "update": "transform", "inflation": 1.0} | chosen
    if levels and options["kind"] in ("enkf", "shrinkage"):
        raise InputError(
            f'filter.kind = "{options["kind"]}" has no use for state.levels. Use "mfenkf", or remove them.'
        )
    if len(own) > 2 * len(levels) or options.get("lag"):
        raise InputError("In `analyse`, levels come from [[state.levels]], and there is no filter.lag.")
    run = {"precision": "float64"} | settings.get("run", {})
    return validate(settings | {"filter": options | {"members": counts[0], "levels": entries}, "run": run})


def _parts(config: Config) -> list[Restarts]:
    state = config.state
    patterns = {"state.ensemble": (str(state.ensemble), state.mask)}
    for index, level in enumerate(state.levels):
        patterns |= {
            f"state.levels.{index}.{x}": (getattr(level, x), level.mask or state.mask) for x in ("control", "ancillary")
        }
    parts = [Restarts.find(pattern, key, state.time) for key, (pattern, _) in patterns.items()]
    for number, (key, part) in enumerate(zip(patterns, parts, strict=True)):
        beside = number % 2 and state.levels[number // 2].beside
        count, above = len(part.members), len(parts[0 if beside else max(0, number - 1)].members)
        if number % 2 and count != above:
            raise InputError(
                f"{key} has {count} members, but needs one for each of the {above} above it. Is one missing?"
            )
        if count < 2 and (config.filter.kind != "anchored" or number > 1):
            raise InputError(
                f"{key} is only {part.files[0]}, with one member. Name a file for each member, "
                "or one file with a dimension named `member`."
            )
        if None not in (part.time, parts[0].time) and part.time != parts[0].time:
            raise InputError(f"{part.files[0]} is of the time {part.time}, and {parts[0].files[0]} of {parts[0].time}.")
    names = state.fields or max(parts[::2], key=lambda part: len(part.members) > 1).differing()
    if not names:
        raise InputError(
            f"No variable differs between the members of {state.ensemble}, so they have no spread to analyse."
        )
    for part, (_, mask) in zip(parts, patterns.values(), strict=True):
        part.survey(names, mask)
    for control, ancillary in zip(parts[1::2], parts[2::2], strict=True):
        if Domain(control.layouts) != Domain(ancillary.layouts):
            raise InputError(f"{control.files[0]} and {ancillary.files[0]} are on different grids. A level has one.")
    return parts


def _names(parts: list[Restarts]) -> dict[Path, Path]:
    """Each file's place in the output: under its old name, and under its old folder's if names recur."""
    names: dict[Path, Path] = {}
    for depth in range((len(parts) + 1) // 2):
        files = [path for part in parts[max(0, 2 * depth - 1) : 2 * depth + 1] for path in part.files]
        distinct = len({path.name for path in files}) == len(files)
        for path in files:
            if path in names:
                raise InputError(f"{path} is in two ensembles. Make the patterns match different files.")
            names[path] = Path(
                f"level-{depth}" if depth else "members",
                path.name if distinct else path.relative_to(os.path.commonpath(files)),
            )
    return names


def _choose_rows(source: Source, time: Moment) -> None:
    """Those within the source's window of `time`; with no window, those at that very time."""
    times, window, table = source.readings.times, source.config.window, source.readings.table
    source.rows["time"], source.rows["cycle"] = np.nan if times is None else times.numbers, 1
    if window is not None and (times is None or time is None):
        table.warn(f"window is not used, since {'it has no times' if times is None else 'state.time is not set'}.")
    if times is None or time is None:
        return
    if (times.kind == "date") != isinstance(time, str) or (window and isinstance(window, str) != isinstance(time, str)):
        table.refuse(
            f"the analysis is at {time}.{times.span} Make state.time, the file's times and window alike: "
            'dates with a window such as "3 hours", or all numbers in the model\'s time.'
        )
    now = seconds_at(time, times.calendar) if isinstance(time, str) else time
    reach = seconds_per_unit(window, "window") if isinstance(window, str) else window or 0
    source.rows["cycle"] = 1 * (
        np.abs(times.numbers - now) <= reach + (0.5 if isinstance(time, str) else 2e-7 * abs(now))
    )
    if not np.any(source.rows["cycle"][source.rows["status"] == Status.USED]):
        table.warn(f'no row is within {window or 0} of {time}. Set window, such as "3 hours", or state.time.')


def _is_tiled(config: Config, entries: int, scheduler: str | None) -> bool:
    kind = filter_kind(config.filter.kind)
    if kind.analyse is not Filter.analyse:
        if scheduler or config.state.tile:
            raise InputError(
                f"{kind.__name__} has its own `analyse`, of a whole state. Leave out --scheduler and state.tile."
            )
        return False
    return bool(scheduler or config.state.tile or entries > _FITS_IN_MEMORY)


def _report(
    stage: Path, job: Job, outcome: Outcome, feedback: FeedbackTable, sources: list[Source], time: Moment
) -> None:
    settings = {name: x for name, x in job.config.dump().items() if name in ("state", "observations", "filter", "run")}
    when = {} if time is None else {"analysis_time": time}
    write_fields(stage / "analysis.nc", job.domain, ESTIMATES, outcome.estimate, stamp("analysis", settings) | when)
    if job.config.filter.adaptive or job.config.filter.calibrate:
        kinds = {"inflation": "adaptive inflation factor"} if job.config.filter.adaptive == "local" else {}
        memory = {"factor": outcome.factor, "calibration": np.asarray(outcome.calibration, float)}
        write_fields(stage / "inflation.nc", job.domain, kinds, outcome.estimate, stamp("inflation", settings) | memory)
    calendars = [x.readings.times.calendar for x in sources if x.readings.times and x.readings.times.kind == "date"]
    clock = {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": "".join(calendars[:1])}
    stored = (feedback.rows["time"].to_numpy(), clock if calendars else {"long_name": "model time", "units": "1"})
    feedback.write(stage / "observations.nc", stored, stamp("observations", settings))
    for name, count in sum(map(collections.Counter, outcome.clipped), collections.Counter()).items():
        logger.warning(
            "%d analysed values of %s lie beyond what its type, packing or valid range can hold, and are stored as the "
            "nearest that fits. Set state.bounds, or widen the packing.",
            count,
            name,
        )
