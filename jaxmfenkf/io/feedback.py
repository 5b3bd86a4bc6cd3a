"""What became of every observation: `observations.nc`."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmfenkf.analysis.report import Feedback
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.labels import free_name
from jaxmfenkf.io.netcdf import create_netcdf
from jaxmfenkf.observations.records import Observations

# Past this many values, the file would outweigh its use.
MOST_VALUES = 2 * 10**7
STATUSES = [status.name.lower() for status in Status]
# The fields of `Feedback`, as checkpoints of format version 2 name them.
_STORED = ("forecast", "spread", "analysis", "fate")
_DESCRIPTIONS = {
    "value": "observed value, in the units of its field",
    "error": "standard deviation of the observation's error",
    "forecast": "what the forecast expected",
    "forecast_spread": "standard deviation of what the forecast expected",
    "analysis": "what the analysis gives",
    "analysis_spread": "standard deviation of what the analysis gives",
    "cycle": "cycle to which the observation belongs, or 0",
}
_ON_THE_SPHERE = {"lon": ("longitude", "degrees_east"), "lat": ("latitude", "degrees_north")}


def entries_of(feedback: Feedback) -> dict[str, np.ndarray]:
    """For each value that the filter was given, in order of cycle and column."""
    given = np.asarray(feedback.status) != Status.MISSING
    return {name: np.asarray(array)[given] for name, array in zip(_STORED, feedback, strict=True)}


@dataclasses.dataclass
class FeedbackTable:
    """Every row of every source, in order.

    `rows` has `source`, `value`, `error`, `status`, `time`, the `places`, and the `cycle` and `column` that hold each
    row, or 0 and −1. Each of `sources` has a `name`, `field`, `units` and `period`.
    """

    rows: pd.DataFrame
    sources: list[dict[str, Any]]
    places: list[str]

    @classmethod
    def empty(cls) -> "FeedbackTable":
        whole_numbers = dict.fromkeys(("source", "status", "cycle", "column"), np.zeros(0, int))
        return cls(pd.DataFrame(whole_numbers | dict.fromkeys(("value", "error", "time"), np.zeros(0))), [], [])

    @classmethod
    def of(cls, observations: Observations, times: np.ndarray, axes: tuple[str, ...]) -> "FeedbackTable":
        """Of observations that came as arrays. Each field's are a source."""
        values = np.asarray(observations.values)
        given = ~np.isnan(values)
        if values.ndim == 1:
            offsets = np.asarray(vars(observations)["offsets"])
            cycle = np.searchsorted(offsets, np.flatnonzero(given), side="right") - 1
            column = np.flatnonzero(given) - offsets[cycle]
        else:
            cycle, column = np.nonzero(given)
        points: Any = observations.points
        if points is None:
            points = {"index": np.arange(values.shape[-1]) if observations.indices is None else observations.indices}
        elif not isinstance(points, dict):
            if len(axes) == points.shape[-1]:
                names = list(axes)
            else:
                names = [f"axis{i}" for i in range(points.shape[-1])]
            points = dict(zip(names, np.moveaxis(points, -1, 0), strict=True))
        variances: Any = observations.covariance
        if observations.error is None:
            error = np.sqrt(np.diagonal(variances, axis1=-2, axis2=-1))
        else:
            error = observations.error
        field = 0 if observations.field is None else observations.field
        columns = {**points, "value": values, "error": error, "status": observations.status, "source": field}
        rows = pd.DataFrame({name: np.broadcast_to(x, values.shape)[given] for name, x in columns.items()})
        sources = [
            {"name": x or "observations", "field": x, "units": "", "period": 0}
            for x in observations.field_names or [""]
        ]
        return cls(rows.assign(cycle=cycle + 1, column=column, time=times[cycle]), sources, list(points))

    def settled(self, entries: Mapping[str, np.ndarray], cycles: int) -> "FeedbackTable":
        """With what the filter reported up to cycle `cycles`. The first cycles' `entries` may be lacking."""
        rows = self.rows.assign(forecast=np.nan, forecast_spread=np.nan, analysis=np.nan)
        held = (rows["column"].to_numpy() >= 0) & (rows["cycle"].to_numpy() <= cycles)
        keys = rows["cycle"].to_numpy(np.int64) * 2**32 + rows["column"].to_numpy()
        distinct, entry = np.unique(keys[held], return_inverse=True)
        entry += len(entries.get("fate", ())) - len(distinct)
        own = np.flatnonzero(held)[entry >= 0]
        entry = entry[entry >= 0]
        status = np.where((rows["cycle"] > cycles) & (rows["status"] == Status.USED), Status.OUTSIDE, rows["status"])
        if len(own):
            status[own] = entries["fate"][entry]
            own, entry = (x[np.isin(status[own], (Status.USED, Status.WITHHELD, Status.OUTLIER))] for x in (own, entry))
            for name, stored in {"forecast": "forecast", "forecast_spread": "spread", "analysis": "analysis"}.items():
                rows.loc[own, name] = entries[stored][entry].astype(float)
        period = np.array([source["period"] for source in self.sources], float)[rows["source"]]
        if period.any():
            for name in ("forecast", "analysis"):
                rows[name] -= period * np.round((rows[name] - rows["value"]) / np.where(period > 0, period, 1))
        return dataclasses.replace(self, rows=rows.assign(status=status))

    def counts(self, rows: pd.DataFrame | None = None) -> dict[str, int]:
        statuses = (self.rows if rows is None else rows)["status"]
        return dict(zip(STATUSES, np.bincount(statuses, minlength=len(Status)).tolist(), strict=True))

    def by_source(self, spinup: int = 0) -> list[dict[str, Any]]:
        """The counts, and the root mean square misfits of what was used or withheld after the spin-up."""
        summaries = []
        for number, source in enumerate(self.sources):
            rows = self.rows[self.rows["source"] == number]
            scored = rows[(rows["status"] <= Status.WITHHELD) & (rows["cycle"] > spinup)]
            squares = {name: ((scored[name] - scored["value"]) ** 2).mean() for name in ("forecast", "analysis")}
            misfits = {f"{name}_misfit": float(x**0.5) if np.isfinite(x) else None for name, x in squares.items()}
            summaries.append({"name": source["name"], "units": source["units"], "counts": self.counts(rows), **misfits})
        return summaries

    def write(self, path: Path, clock: tuple[np.ndarray, dict[str, Any]], attributes: Mapping[str, Any]) -> None:
        """`clock` is the rows' times as they are to be stored, with their attributes."""
        rows = self.rows
        variables = {
            name: (rows[name].to_numpy(), {"long_name": text}) for name, text in _DESCRIPTIONS.items() if name in rows
        }
        variables["cycle"] = (rows["cycle"].to_numpy(np.int32), variables["cycle"][1])
        places = {"time": (clock[0], {key: x for key, x in clock[1].items() if key != "axis"})}
        for name in self.places:
            standard = dict(zip(("standard_name", "units"), _ON_THE_SPHERE.get(str(role_of(name)), ()), strict=False))
            stored = free_name(name, [*variables, *places, "source", "status"], "place")
            places[stored] = (rows[name].to_numpy(float), {"long_name": name} | standard)
        words = {"source": ([x["name"] for x in self.sources], rows["source"]), "status": (STATUSES, rows["status"])}
        with create_netcdf(path) as file:
            file.attrs.update(
                {**attributes, "sources": json.dumps(self.sources), "places": json.dumps(list(places)[1:])}
            )
            file.dimensions["observation"] = len(rows)
            for name, (values, notes) in (variables | places).items():
                fill = values.dtype.type(np.nan) if values.dtype.kind == "f" else None
                variable = file.create_variable(name, ("observation",), data=values, fillvalue=fill)
                variable.attrs.update(notes | ({} if name in places else {"coordinates": " ".join(places)}))
            for name, (choices, codes) in words.items():
                text = np.array([choice.encode() for choice in choices])[codes]
                file.dimensions[f"{name}_length"] = text.itemsize
                letters = text.view("S1").reshape(len(text), text.itemsize)
                variable = file.create_variable(name, ("observation", f"{name}_length"), data=letters)
                variable.attrs.update({"long_name": name, "_Encoding": "utf-8"})
