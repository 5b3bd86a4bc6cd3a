"""What a result file holds, and under which names."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.io.calendar import parse_start, seconds_per_unit
from jaxmfenkf.io.labels import Frame, Variable, derived, described, free_name
from jaxmfenkf.problem import Problem

if TYPE_CHECKING:
    import xarray as xr

Arrays = dict[str, np.ndarray]

STATES = {
    "mean": "analysis mean",
    "uncertainty": "standard deviation of the analysis error",
    "smoothed": "fixed-lag smoothed mean",
    "ensemble": "principal analysis ensemble",
    "truth": "truth",
}
# Name in the file: the field of History, and its description.
SERIES = {
    "rmse": ("error", "root mean square error of the analysis"),
    "forecast_rmse": ("forecast_error", "root mean square error of the forecast"),
    "lagged_rmse": ("smoothed_error", "root mean square error of the smoothed estimate, lag cycles earlier"),
    "spread": ("spread", "root mean square of the uncertainty"),
    "principal_spread": ("principal_spread", "spread of the full model's ensemble"),
    "misfit": ("misfit", "sum of squared innovations over their error variances"),
    "expected_misfit": ("expected_misfit", "the misfit that the filter expected"),
    "log_likelihood": ("log_likelihood", "log-likelihood of the observations given the forecast"),
    "used": ("used", "number of values used"),
    "missing": ("missing", "number of values missing"),
    "rejected": ("rejected", "number of values rejected as outliers"),
    "inflation": ("inflation", "inflation of the principal ensemble"),
    "withheld": ("withheld", "number of values withheld"),
    "withheld_misfit": (
        "withheld_misfit",
        "sum of squared misfits of the analysis to withheld values, over their errors",
    ),
    "crps": ("crps", "continuous ranked probability score of the principal forecast at the observed points"),
}
_OURS = ("time", "seed", "cycle", "member", "diverged_at", "restart")


class Labels:
    """From a run's arrays to a file's variables, and back.

    With `Fields`, each state becomes a variable for each field. A field keeps its name, and one of our series that
    has the same gives way. The attribute `names` then says what each variable holds.
    """

    def __init__(self, problem: Problem, start: str | None = None, time_unit: str | None = None):
        self.problem = problem
        self.start = start
        self.time_unit = time_unit
        self.grid = problem.model.grid.own
        self.attributes: dict[str, Any] = {"spinup": problem.spinup}
        self.names: dict[str, str] = {}
        if isinstance(self.grid, Fields):
            self.frame = Frame.of(self.grid.domain.layouts, _OURS)
            kinds = [*STATES, "rmse", "spread"]
            wanted = {f"{kind}:{x}": x if kind == "mean" else f"{x}_{kind}" for kind in kinds for x in self.grid.names}
            for key, name in (wanted | {name: name for name in SERIES}).items():
                taken = {*_OURS, *self.frame.names, *self.names.values()}
                self.names[key] = free_name(name, taken, "field" if key.startswith("mean:") else "filter")
            self.attributes["names"] = json.dumps(self.names)

    def variables(self, name: str, values: np.ndarray) -> dict[str, Variable]:
        """Those that store `values`, which have a row for each cycle."""
        kind, _, field = name.partition(":")
        leading: tuple[str, ...] = ("time", "member") if name == "ensemble" else ("time",)
        if isinstance(self.grid, Fields) and (field or name in STATES):
            found = {}
            for own, array in ({field: values} if field else self.grid.unpack(values)).items():
                attributes = described(own, self.grid.domain.layouts[own].attrs)
                if kind in ("uncertainty", *SERIES):
                    attributes = derived(attributes, SERIES[kind][1] if field else STATES[kind])
                attributes["coordinates"] = " ".join(["cycle", *([] if field else self.frame.auxiliaries[own])])
                dimensions = leading + (() if field else self.frame.dimensions[own])
                found[self.names[f"{kind}:{own}"]] = (dimensions, np.asarray(array), attributes)
            return found
        description = STATES.get(name) or SERIES.get(name, ("", name.replace("_", " ")))[1]
        attributes = {"long_name": description, "units": "1", "coordinates": "cycle"}
        if name in STATES:
            leading += self.grid.names if isinstance(self.grid, Grid) else ("node",)
            if not isinstance(self.grid, Grid):
                attributes["coordinates"] += " " + " ".join(self.grid.names)
        elif name.startswith("ranks_"):
            leading += (f"rank_{name.removeprefix('ranks_')}",)
        return {self.names.get(name, name): (leading, values, attributes)}

    def arrays(self, run: "xr.Dataset", with_states: bool) -> Arrays:
        """What `variables` stored for one seed, without the truth."""
        keys = {stored: key for key, stored in self.names.items()}
        arrays: Arrays = {}
        states: dict[str, Any] = {}
        for stored, variable in run.data_vars.items():
            kind, _, field = (name := keys.get(str(stored), str(stored))).partition(":")
            if variable.dims[:1] != ("time",) or kind == "truth" or (kind in STATES and not with_states):
                continue
            if field and kind in STATES:
                states.setdefault(kind, {})[field] = variable.values
            else:
                arrays[name] = variable.values
        if isinstance(self.grid, Fields):
            arrays |= {kind: np.asarray(self.grid.gather(fields)) for kind, fields in states.items()}
        return arrays

    def clock(self, times: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Model times as they are stored: as dates, if those are known."""
        if self.start is None or self.time_unit is None:
            return times, {"long_name": "model time since the start", "units": "1"}
        since = parse_start(self.start).strftime("%Y-%m-%d %H:%M:%S")
        attributes = {"standard_name": "time", "units": f"seconds since {since}", "calendar": "proleptic_gregorian"}
        return np.round(times * seconds_per_unit(self.time_unit), 3), attributes | {"axis": "T"}

    def coordinates(self, cycles: np.ndarray) -> dict[str, Variable]:
        coordinates: dict[str, Variable] = {
            "time": (("time",), *self.clock(self.problem.times[cycles - 1])),
            "cycle": (("time",), cycles.astype(np.int32), {"long_name": "cycle number"}),
        }
        if isinstance(self.grid, Fields):
            return coordinates | self.frame.coordinates
        if not isinstance(self.grid, Grid):
            columns = zip(self.grid.names, np.asarray(vars(self.grid)["points"]).T, strict=True)
            return coordinates | {name: (("node",), x, {"long_name": name, "units": "1"}) for name, x in columns}
        for name, values in self.grid.coordinates().items():
            axis = {"axis": name.upper()} if name in ("x", "y", "z") else {}
            coordinates[name] = ((name,), values, {"long_name": name, "units": "1"} | axis)
        return coordinates
