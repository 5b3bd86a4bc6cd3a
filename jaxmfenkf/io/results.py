"""A result as labelled arrays, and as a CF NetCDF file that is written piece by piece."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.atomic import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.io.calendar import parse_start, seconds_per_unit
from jaxmfenkf.io.files import stamp
from jaxmfenkf.models.augmented import Augmented
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import History, Result, ensemble_names

if TYPE_CHECKING:
    import xarray as xr

Arrays = dict[str, np.ndarray]

FIELDS = {
    "mean": "analysis mean",
    "uncertainty": "standard deviation of the analysis error",
    "smoothed": "fixed-lag smoothed mean",
    "ensemble": "principal analysis ensemble",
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
    "crps": ("crps", "continuous ranked probability score of the principal forecast at the observed points"),
}


def arrays_of(result: Result, problem: Problem) -> Arrays:
    """Everything that has a row per cycle, by its name in a file. `smoothed` starts `lag` cycles early."""
    lagged = result.lagged
    if lagged is not None:
        lagged = np.concatenate([lagged, np.reshape(result.state.lagged_means, (-1, *lagged.shape[1:]))])  # type: ignore[assignment]
    fields = {"mean": result.mean, "uncertainty": result.uncertainty, "smoothed": lagged, "ensemble": result.ensembles}
    arrays = {name: np.asarray(field) for name, field in fields.items() if field is not None}
    if isinstance(problem.model, Augmented):
        for name in list(arrays):
            arrays[name], parameters = problem.model.split(arrays[name])  # type: ignore[arg-type,assignment]
            if name in ("mean", "uncertainty"):
                arrays |= {f"parameter_{key}_{name}": np.asarray(series) for key, series in parameters.items()}
    series = {name: getattr(result.history, field) for name, (field, _) in SERIES.items()}
    ranks = result.history.ranks or ()
    series |= {f"ranks_{name}": counts for name, counts in zip(ensemble_names(len(ranks)), ranks, strict=False)}
    return arrays | {name: np.asarray(values) for name, values in series.items() if values is not None}


def history_of(arrays: Mapping[str, np.ndarray]) -> History:
    """The history of finished cycles, from what `arrays_of` gave."""
    cycles = len(arrays["spread"])
    ranks = tuple(arrays[name] for name in (f"ranks_{part}" for part in ensemble_names(64)) if name in arrays)
    fields: Any = {field: arrays.get(name) for name, (field, _) in SERIES.items()}
    fields |= {"cycle": np.arange(1, cycles + 1), "finite": np.ones(cycles, bool), "failed_member": np.full(cycles, -1)}
    return History(**fields | {"ranks": ranks or None})


@dataclasses.dataclass
class Labels:
    """The dimensions, coordinates and attributes of a problem's results."""

    problem: Problem
    start: str | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        model = self.problem.model
        self.grid = model.model.grid if isinstance(model, Augmented) else model.grid
        self.axes = self.grid.names if isinstance(self.grid, Grid) else ("node",)

    def dimensions(self, name: str) -> tuple[str, ...]:
        if name in FIELDS or name == "truth":
            return ("time", *["member"] * (name == "ensemble"), *self.axes)
        return ("time", f"rank_{name.removeprefix('ranks_')}") if name.startswith("ranks_") else ("time",)

    def attributes(self, name: str) -> dict[str, str]:
        described = FIELDS | {key: text for key, (_, text) in SERIES.items()}
        return {"long_name": described.get(name, name.replace("_", " ")), "units": "1"}

    def coordinates(self, cycles: np.ndarray) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]:
        times, clock = (self.problem.times[cycles - 1], {"long_name": "model time since the start", "units": "1"})
        if self.start is not None and self.time_unit is not None:
            times = np.round(times * seconds_per_unit(self.time_unit), 3)
            since = parse_start(self.start).strftime("%Y-%m-%d %H:%M:%S")
            clock = {"standard_name": "time", "units": f"seconds since {since}", "calendar": "proleptic_gregorian"}
        coordinates: dict = {
            "time": (("time",), times, clock | {"axis": "T"}),
            "cycle": (("time",), cycles.astype(np.int32), {"long_name": "cycle number"}),
        }
        if not isinstance(self.grid, Grid):
            columns = zip(self.grid.names, np.asarray(self.grid.nodes()).T, strict=True)
            return coordinates | {name: (("node",), column, self.attributes(name)) for name, column in columns}
        for name, values in self.grid.coordinates().items():
            axis = {"axis": name.upper()} if name in ("x", "y", "z") else {}
            coordinates[name] = ((name,), values, self.attributes(name) | axis)
        return coordinates


def to_dataset(result: Result, problem: Problem) -> "xr.Dataset":
    """One run's result with named dimensions, as `jaxmfenkf run` writes it for one seed."""
    import xarray as xr

    if result.history.cycle.ndim != 1:
        raise InputError("This result is a batch. Take one run from it: jax.tree.map(lambda x: x[0], result).")
    labels, cycles = Labels(problem), np.asarray(result.history.cycle)
    variables = {
        name: (("seed", *labels.dimensions(name)), values[None, -len(cycles) :], labels.attributes(name))
        for name, values in arrays_of(result, problem).items()
    }
    if problem.truth is not None:
        variables["truth"] = (labels.dimensions("truth"), np.asarray(problem.truth)[cycles], labels.attributes("truth"))
    variables["diverged_at"] = (("seed",), np.reshape(result.diverged_at, 1), labels.attributes("diverged_at"))
    return xr.Dataset(variables, labels.coordinates(cycles), stamp("result", {}) | {"spinup": problem.spinup})


@dataclasses.dataclass
class Track:
    """One seed's part of a result file. `pieces` are (index of the first row, arrays), later ones on top."""

    seed: int
    cycles: int
    diverged_at: int
    pieces: Iterable[tuple[int, Arrays]]
    state: Arrays
    notes: dict[str, Any]


def write_result(path: Path, tracks: list[Track], labels: Labels, attributes: dict[str, Any], lag: int) -> None:
    """Only one piece is in memory at a time. The group `restart` holds what a continuation needs."""
    import h5netcdf

    cycles = max(track.cycles for track in tracks)
    with atomic(path) as temporary, h5netcdf.File(temporary, "w") as file:

        def create(
            group: Any, name: str, dimensions: tuple, shape: tuple, dtype: Any, notes: dict, fill: Any = None
        ) -> Any:
            for dimension, size in zip(dimensions, shape, strict=True):
                if dimension not in group.dimensions:
                    group.dimensions[dimension] = size
            variable = group.create_variable(name, dimensions, dtype, fillvalue=fill)
            variable.attrs.update(notes)
            return variable

        file.attrs.update(attributes)
        seeds, ends = (np.array([getattr(t, name) for t in tracks], np.int32) for name in ("seed", "diverged_at"))
        small = labels.coordinates(np.arange(1, cycles + 1)) | {
            "seed": (("seed",), seeds, {"long_name": "random seed"}),
            "diverged_at": (("seed",), ends, {"long_name": "cycle at which the run blew up, or 0"}),
        }
        for name, (dimensions, values, notes) in small.items():
            create(file, name, dimensions, values.shape, values.dtype, notes)[...] = values
        auxiliary = {"coordinates": "cycle"}
        if labels.problem.truth is not None:
            truth = np.asarray(labels.problem.truth)[1 : cycles + 1]
            notes = labels.attributes("truth") | auxiliary
            create(file, "truth", labels.dimensions("truth"), truth.shape, truth.dtype, notes)[...] = truth

        for row, track in enumerate(tracks):
            for first, arrays in track.pieces:
                for name, values in arrays.items():
                    if name not in file.variables:
                        shape = (len(tracks), cycles, *values.shape[1:])
                        dimensions = ("seed", *labels.dimensions(name))
                        fill = values.dtype.type(np.nan if values.dtype.kind == "f" else -1)
                        create(file, name, dimensions, shape, values.dtype, labels.attributes(name) | auxiliary, fill)
                    begin = first - lag * (name == "smoothed")
                    low, high = max(begin, 0), min(begin + len(values), track.cycles)
                    if low < high:
                        file.variables[name][row, low:high] = values[low - begin : high - begin]
            group = file.create_group(f"restart/seed_{track.seed}")
            group.attrs["notes"] = json.dumps(track.notes)
            for name, values in track.state.items():
                if values.size:
                    dimensions = tuple(f"{name}.{axis}" for axis in range(values.ndim))
                    create(group, name, dimensions, values.shape, values.dtype, {})[...] = values
