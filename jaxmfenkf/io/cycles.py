"""`summary.nc`: what happened in each cycle of a program."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.feedback import STATUSES, FeedbackTable
from jaxmfenkf.io.netcdf import create_netcdf

_BY_SOURCE = {
    "forecast_misfit": "root mean square of observation minus forecast",
    "analysis_misfit": "root mean square of observation minus analysis",
    "forecast_spread": "root mean square spread of the forecast at the observations",
    "error": "root mean square of the observations' errors",
}
_BY_LEVEL = {
    "forecasts": "forecasts asked for, from fine to coarse",
    "failed": "forecasts given up on",
    "retried": "attempts that failed and were made again",
    "program_seconds": "time that the programs took, added up",
}
_TIMES = {"forecast_seconds": "time waited for the forecasts", "analysis_seconds": "time of the analysis and its files"}


def statistics_of(feedback: FeedbackTable) -> dict[str, list[Any]]:
    """For each source, as plain data."""
    found: dict[str, list[Any]] = {name: [] for name in (*_BY_SOURCE, "counts")}
    status, source = (feedback.rows[name].to_numpy() for name in ("status", "source"))
    value, forecast, analysis, spread, error = (
        feedback.rows[["value", "forecast", "analysis", "forecast_spread", "error"]].to_numpy(float).T
    )
    for number in range(len(feedback.sources)):
        scored = (source == number) & (status <= Status.WITHHELD) & np.isfinite(forecast + analysis)
        for name, x in zip(_BY_SOURCE, (value - forecast, value - analysis, spread, error), strict=True):
            found[name].append(float(np.sqrt(np.mean(x[scored] ** 2))) if scored.any() else None)
        found["counts"].append(np.bincount(status[source == number].astype(int), minlength=len(Status)).tolist())
    return found


def totals(history: Sequence[Mapping[str, Any]], sources: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Over all cycles, in the form that `analyse` gives for one."""
    summaries = []
    for number, source in enumerate(sources):
        counts = np.array([cycle["counts"][number] for cycle in history])
        summary = {
            "name": source["name"],
            "units": source["units"],
            "counts": dict(zip(STATUSES, counts.sum(axis=0).tolist(), strict=True)),
        }
        for name in ("forecast_misfit", "analysis_misfit"):
            misfits = np.array([cycle[name][number] for cycle in history], float)
            weights = np.where(np.isnan(misfits), 0, counts[:, : Status.WITHHELD + 1].sum(axis=1))
            summary[name] = float(np.sqrt(np.nansum(weights * misfits**2) / weights.sum())) if weights.any() else None
        summaries.append(summary)
    return summaries


def write_summary(
    path: Path,
    history: Sequence[Mapping[str, Any]],
    sources: Sequence[Mapping[str, Any]],
    clock: Mapping[str, str],
    attributes: Mapping[str, Any],
) -> None:
    """`clock` has the attributes of each cycle's `time`."""
    with create_netcdf(path) as file:
        file.attrs.update({**attributes, "sources": json.dumps(list(sources)), "statuses": " ".join(STATUSES)})
        file.dimensions = {
            "cycle": len(history),
            "source": len(sources),
            "level": len(history[0]["forecasts"]),
            "status": len(Status),
        }
        file.create_variable("cycle", ("cycle",), data=np.arange(1, len(history) + 1, dtype=np.int32)).attrs[
            "long_name"
        ] = "cycle"
        file.create_variable("time", ("cycle",), data=np.array([x["time"] for x in history], float)).attrs.update(clock)
        groups = {
            ("source",): _BY_SOURCE,
            ("level",): _BY_LEVEL,
            (): _TIMES,
            ("source", "status"): {"counts": "rows of each status"},
        }
        for dims, names in groups.items():
            for name, text in names.items():
                kind = np.int32 if name in ("counts", "forecasts", "failed", "retried") else float
                variable = file.create_variable(name, ("cycle", *dims), data=np.array([x[name] for x in history], kind))
                variable.attrs.update(
                    {"long_name": text, "coordinates": "time"} | ({"units": "s"} if name.endswith("seconds") else {})
                )
