"""`summary.nc`: what happened in each cycle of a program."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.feedback import STATUSES, FeedbackTable
from jaxmfenkf.io.files import Stamp, write_plain_csv
from jaxmfenkf.io.netcdf import create_netcdf
from jaxmfenkf.io.time import Time

# For each variable: its dimensions after `cycle`, its type, and what it holds.
_VARIABLES = {
    "forecast_misfit": (("source",), float, "root mean square of observation minus forecast"),
    "analysis_misfit": (("source",), float, "root mean square of observation minus analysis"),
    "free_misfit": (("source",), float, "root mean square of observation minus the free run"),
    "forecast_spread": (("source",), float, "root mean square spread of the forecast at the observations"),
    "error": (("source",), float, "root mean square of the observations' errors"),
    "late": (("source",), np.int32, "values that came after their cycle, and are not used"),
    "forecasts": (("level",), np.int32, "forecasts asked for, from fine to coarse"),
    "failed": (("level",), np.int32, "forecasts given up on"),
    "retried": (("level",), np.int32, "attempts that failed and were made again"),
    "program_seconds": (("level",), float, "time that the programs took, added up"),
    "forecast_seconds": ((), float, "time waited for the forecasts"),
    "analysis_seconds": ((), float, "time of the analysis and its files"),
    "counts": (("source", "status"), np.int32, "rows of each status"),
}


class SourceNote(TypedDict):
    """`since` is the first cycle of a source that was added or changed later."""

    name: str
    field: str
    units: str
    period: float
    use: bool
    since: NotRequired[int]


class Statistics(TypedDict):
    """Of one analysis, for each source. A source with no value has None."""

    forecast_misfit: list[float | None]
    analysis_misfit: list[float | None]
    forecast_spread: list[float | None]
    error: list[float | None]
    counts: list[list[int]]


@dataclasses.dataclass
class CycleRecord:
    """One cycle. The fields are the variables of `summary.nc`, and their names are stored in `progress.json`.

    Attributes:
        checksums: of each source's values in this cycle, where they are known.
        stations, parameters: by name, the mean and the spread.
    """

    time: float
    forecast_misfit: list[float | None]
    analysis_misfit: list[float | None]
    forecast_spread: list[float | None]
    error: list[float | None]
    counts: list[list[int]]
    forecasts: list[int]
    failed: list[int]
    retried: list[int]
    program_seconds: list[float]
    forecast_seconds: float
    analysis_seconds: float
    checksums: list[int | None] = dataclasses.field(default_factory=list)
    late: list[int] = dataclasses.field(default_factory=list)
    free_misfit: list[float | None] = dataclasses.field(default_factory=list)
    stations: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    parameters: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.checksums = self.checksums or [None] * len(self.counts)
        self.late = self.late or [0] * len(self.counts)
        self.free_misfit = self.free_misfit or [None] * len(self.counts)

    def rearrange(self, sources: Sequence[int | None]) -> None:
        """Put its sources in another order. None stands for one that it did not have."""
        blanks = {"counts": [0] * len(Status), "late": 0}
        by_source = [name for name, (dims, _, _) in _VARIABLES.items() if "source" in dims]
        for name in (*by_source, "checksums"):
            entries = getattr(self, name)
            setattr(self, name, [blanks.get(name) if number is None else entries[number] for number in sources])

    def values_seen(self, source: int) -> int:
        """Those that the source had for this cycle, in time or late."""
        counts = self.counts[source]
        return sum(counts) - counts[Status.MISSING] + self.late[source]


def statistics_of(feedback: FeedbackTable) -> Statistics:
    rows = feedback.rows
    status = rows["status"].to_numpy(int)
    is_of = [rows["source"].to_numpy() == number for number in range(len(feedback.sources))]
    value, forecast, analysis = rows[["value", "forecast", "analysis"]].to_numpy(float).T
    is_scored = (status <= Status.WITHHELD) & np.isfinite(forecast + analysis)

    def root_mean_squares(numbers: np.ndarray) -> list[float | None]:
        samples = [numbers[own & is_scored] for own in is_of]
        return [float(np.sqrt(np.mean(sample**2))) if len(sample) else None for sample in samples]

    return Statistics(
        forecast_misfit=root_mean_squares(value - forecast),
        analysis_misfit=root_mean_squares(value - analysis),
        forecast_spread=root_mean_squares(rows["forecast_spread"].to_numpy(float)),
        error=root_mean_squares(rows["error"].to_numpy(float)),
        counts=[np.bincount(status[own], minlength=len(Status)).tolist() for own in is_of],
    )


def totals(history: Sequence[CycleRecord], sources: Sequence[SourceNote]) -> list[dict[str, Any]]:
    """Over all cycles, in the form that `analyse` gives for one."""
    summaries = []
    for number, source in enumerate(sources):
        counts = np.array([record.counts[number] for record in history])
        scored = counts[:, : Status.WITHHELD + 1].sum(axis=1)
        summaries.append(
            {
                "name": source["name"],
                "units": source["units"],
                "counts": dict(zip(STATUSES, counts.sum(axis=0).tolist(), strict=True)),
                "late": sum(record.late[number] for record in history),
                "forecast_misfit": _pooled([record.forecast_misfit[number] for record in history], scored),
                "analysis_misfit": _pooled([record.analysis_misfit[number] for record in history], scored),
            }
        )
        free = [record.free_misfit[number] for record in history]
        if (misfit := _pooled(free, scored)) is not None:
            beside = np.where(np.isnan(np.array(free, float)), 0, scored)
            filtered = _pooled([record.forecast_misfit[number] for record in history], beside)
            summaries[-1] |= {"free_misfit": misfit, "gain": 1 - (filtered or 0) / misfit if misfit else 0.0}
    return summaries


def _pooled(misfits: Sequence[float | None], counts: np.ndarray) -> float | None:
    squares = np.array(misfits, float) ** 2
    weights = np.where(np.isnan(squares), 0, counts)
    if weights.any():
        return float(np.sqrt(np.nansum(weights * squares) / weights.sum()))
    return None


def write_summary(
    path: Path, history: Sequence[CycleRecord], sources: Sequence[SourceNote], clock: Mapping[str, str], stamp: Stamp
) -> None:
    """`clock` has the attributes of each cycle's `time`."""
    with create_netcdf(path) as file:
        file.attrs.update({**stamp, "sources": json.dumps(list(sources)), "statuses": " ".join(STATUSES)})
        file.dimensions = {
            "cycle": len(history),
            "source": len(sources),
            "level": len(history[0].forecasts),
            "status": len(Status),
        }
        numbers = np.arange(1, len(history) + 1, dtype=np.int32)
        file.create_variable("cycle", ("cycle",), data=numbers).attrs["long_name"] = "cycle"
        times = np.array([record.time for record in history], float)
        file.create_variable("time", ("cycle",), data=times).attrs.update(clock)
        for name, (dims, kind, description) in _VARIABLES.items():
            shape = [len(history), *(file.dimensions[dim].size for dim in dims)]
            data = np.array([getattr(record, name) for record in history], kind).reshape(shape)
            variable = file.create_variable(name, ("cycle", *dims), data=data)
            variable.attrs.update({"long_name": description, "coordinates": "time"})
            if name.endswith("seconds"):
                variable.attrs["units"] = "s"
        add_series(file, "station", "cycle", [record.stations for record in history])
        add_series(file, "parameter", "cycle", [record.parameters for record in history])


def add_series(file: Any, kind: str, dim: str, estimates: Sequence[Mapping[str, Sequence[float]]]) -> None:
    """Add KIND_mean and KIND_spread to an h5netcdf file, along `dim`. The names go in the attribute KINDs."""
    names = list(dict.fromkeys(name for own in estimates for name in own))
    if not names:
        return
    file.attrs[f"{kind}s"] = json.dumps(names)
    file.dimensions[kind] = len(names)
    values = np.array([[own.get(name, (np.nan, np.nan)) for name in names] for own in estimates], float)
    for index, moment in enumerate(("mean", "spread")):
        variable = file.create_variable(f"{kind}_{moment}", (dim, kind), data=values[..., index])
        variable.attrs["long_name"] = f"{moment} of each {kind}"


def write_series(path: Path, kind: str, estimates: Sequence[tuple[Time | None, Mapping[str, Sequence[float]]]]) -> None:
    """A table with the columns `time`, KIND, `mean` and `spread`."""
    rows = [(time and time.stored, name, *own) for time, by_name in estimates for name, own in by_name.items()]
    write_plain_csv(path, pd.DataFrame(rows, columns=["time", kind, "mean", "spread"]))
