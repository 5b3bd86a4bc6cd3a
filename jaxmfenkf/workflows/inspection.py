"""`jaxmfenkf inspect`: what a reader makes of a file."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.calendar import date_at
from jaxmfenkf.io.config import load_settings, validate
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.readings import Readings, readings_of
from jaxmfenkf.io.observations.table import WhichQuantity

logger = logging.getLogger("jaxmfenkf")


def inspect(path: Path, overrides: list[str]) -> tuple[dict[str, Any], list[str]]:
    """A summary, and the same as lines of text. `overrides` set the keys of a source."""
    given = load_settings(None, overrides) | {"path": os.fspath(path)}
    try:
        source = validate({"observations": [given]}).observations[0]
    except InputError as error:
        raise InputError(str(error).replace("observations.0.", "")) from None
    try:
        readings = readings_of(read_table(source))
    except WhichQuantity as question:
        listed = [f"  {name}" + f" ({units})" * bool(units) for name, units in question.quantities.items()]
        lines = [f"{path.name} holds these quantities:", *listed, "Choose one with --set columns.value=NAME."]
        return {"quantities": list(question.quantities)} | dict.fromkeys(["values", "mean", "first", "last"]), lines
    for doubt in readings.doubts():
        logger.warning("%s", doubt)
    summary = _summary(readings) | {"block": _block(readings, given)}
    return summary, _lines(readings, summary)


def _range(numbers: np.ndarray) -> list[float] | None:
    known = numbers[np.isfinite(numbers)]
    return [float(known.min()), float(known.max())] if len(known) else None


def _summary(readings: Readings) -> dict[str, Any]:
    table, passing = readings.table, readings.status == Status.USED
    values, period, times = readings.values[passing], table.source.period, readings.times
    mean = float(values.mean()) if len(values) else None
    if period and len(values):
        mean = float(np.angle(np.exp(2j * np.pi * values / period).mean()) * period / (2 * np.pi) % period)
    span = times and _range(times.numbers[passing])
    dates = [date_at(end, times.calendar) for end in span] if span and times and times.kind == "date" else [None, None]
    places = {name: _range(column[passing]) for name, column in readings.places.items()}
    return {
        "format": table.kind,
        "columns": table.roles,
        "units": readings.units,
        "rows": len(passing),
        "values": len(values),
        "missing": int(np.sum(readings.status == Status.MISSING)),
        "flagged": int(np.sum(readings.status == Status.FLAGGED)),
        "flags": readings.flags,
        "mean": mean,
        "range": _range(values),
        "errors": _range(readings.errors[passing]),
        "first": dates[0],
        "last": dates[1],
        "times": None if dates[0] else span,
        "places": places | {name: [x, x] for name, x in table.source.at.items()},
        "notes": table.notes,
    }


def inline(value: Any) -> str:
    """Users' text stays TOML text."""
    if isinstance(value, dict):
        return (
            "{ "
            + ", ".join(f"{tomli_w.dumps({key: 0}).rpartition(' =')[0]} = {inline(x)}" for key, x in value.items())
            + " }"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _block(readings: Readings, given: dict[str, Any]) -> str:
    keys = {
        "path": os.path.relpath(given["path"])
        if Path(given["path"]).is_absolute() and Path(given["path"]).is_relative_to(Path.cwd())
        else given["path"]
    }
    keys |= {key: value for key, value in given.items() if key != "path"}
    lacks_errors = np.isnan(readings.errors[readings.status == Status.USED]).any()
    flags = [int(flag) if flag.isdigit() else flag for flag in list(readings.flags)[:20]]
    is_undecided = readings.accepted is None
    hints = {
        "field": '"NAME"  # the field of the state that this observes',
        "error": lacks_errors and "0.1  # needed: a standard deviation, in the file's units",
        "accept": is_undecided and f"{inline(flags)}  # needed: keep the flags that mean good",
        "missing": readings.suspect and f"[{readings.suspect[0]:g}]  # needed: or [] if it is a measurement",
        "at": not {"lon", "x", "index"} & set(readings.places)
        and "{ lon = 0.0, lat = 0.0 }  # the file gives no position",
    }
    lines = [f"{key} = {inline(value)}" for key, value in keys.items()]
    return "\n".join(
        ["[[observations]]", *lines, *(f"# {key} = {x}" for key, x in hints.items() if x and key not in keys)]
    )


def _lines(readings: Readings, summary: dict[str, Any]) -> list[str]:
    def between(ends: list[float]) -> str:
        return f"{ends[0]:.7g}" + f" to {ends[1]:.7g}" * (ends[0] != ends[1])

    units = f" {summary['units']}" if summary["units"] else ""
    span = (
        f"{summary['first']} to {summary['last']}"
        if summary["first"]
        else summary["times"] and between(summary["times"])
    )
    facts = {
        "Format": summary["format"],
        "Columns": ", ".join(f"{role} = {name}" for role, name in summary["columns"].items()),
        "Rows": "{rows}: {values} pass, {missing} are missing, {flagged} have flags that are not accepted".format(
            **summary
        ),
        "Values": summary["range"] and f"{between(summary['range'])}{units}, mean {summary['mean']:.7g}",
        "Errors": between(summary["errors"]) if summary["errors"] else "none in the file",
        "Flags": ", ".join(f"{flag or 'blank'} ({count})" for flag, count in list(summary["flags"].items())[:20]),
        "Times": span or "none found",
        "Places": ", ".join(f"{name} {between(x)}" for name, x in summary["places"].items() if x) or "none found",
    }
    return [*(f"{name + ':':9}{text}" for name, text in facts.items() if text), *summary["notes"], "", summary["block"]]
