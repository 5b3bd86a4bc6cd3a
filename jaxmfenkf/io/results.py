"""A result as labelled arrays, and as a CF NetCDF file that is written piece by piece."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.catalogue import SERIES, Arrays, Labels
from jaxmfenkf.io.files import stamp
from jaxmfenkf.io.netcdf import create_netcdf
from jaxmfenkf.models.augmented import Augmented
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import History, Result, ensemble_names

if TYPE_CHECKING:
    import xarray as xr

_DIVERGED = {"long_name": "cycle at which the run blew up, or 0"}


def arrays_of(result: Result, problem: Problem) -> Arrays:
    """Everything that has a row per cycle, with states packed. `smoothed` starts `lag` cycles early."""
    lagged: Any = result.lagged
    if lagged is not None:
        lagged = np.concatenate([lagged, np.reshape(result.state.lagged_means, (-1, *lagged.shape[1:]))])
    fields = {"mean": result.mean, "uncertainty": result.uncertainty, "smoothed": lagged, "ensemble": result.ensembles}
    arrays: dict[str, Any] = {name: np.asarray(field) for name, field in fields.items() if field is not None}
    if isinstance(problem.model, Augmented):
        for name in list(arrays):
            arrays[name], parameters = problem.model.split(arrays[name])
            if name in ("mean", "uncertainty"):
                arrays |= {f"parameter_{key}_{name}": np.asarray(series) for key, series in parameters.items()}
    history = result.history
    series = {name: getattr(history, field) for name, (field, _) in SERIES.items()}
    ranks = history.ranks or ()
    series |= {f"ranks_{name}": counts for name, counts in zip(ensemble_names(len(ranks)), ranks, strict=False)}
    for score, by_field in {"rmse": history.field_errors, "spread": history.field_spreads}.items():
        series |= {f"{score}:{name}": values for name, values in (by_field or {}).items()}
    return arrays | {name: np.asarray(values) for name, values in series.items() if values is not None}


def history_of(arrays: Mapping[str, np.ndarray]) -> History:
    """The history of finished cycles, from what `arrays_of` gave."""
    cycles = len(arrays["spread"])
    ranks = tuple(arrays[name] for name in (f"ranks_{part}" for part in ensemble_names(64)) if name in arrays)
    fields: Any = {field: arrays.get(name) for name, (field, _) in SERIES.items()}
    fields |= {"cycle": np.arange(1, cycles + 1), "finite": np.ones(cycles, bool), "failed_member": np.full(cycles, -1)}
    for field, prefix in {"field_errors": "rmse:", "field_spreads": "spread:"}.items():
        fields[field] = {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)} or None
    return History(**fields | {"ranks": ranks or None})


def to_dataset(
    result: Result, problem: Problem, *, start: str | None = None, time_unit: str | None = None
) -> "xr.Dataset":
    """One run's result with named dimensions, as `jaxmfenkf run` writes it for one seed.

    Args:
        result, problem: from `assimilate`, and what it ran on.
        start, time_unit: for a time axis of dates: the date of time 0, and the length of one unit of model time.
    """
    import xarray as xr

    if result.history.cycle.ndim != 1:
        raise InputError("This result is a batch. Take one run from it: jax.tree.map(lambda x: x[0], result).")
    labels = Labels(problem, start, time_unit)
    cycles = np.asarray(result.history.cycle)
    variables = {
        stored: (("seed", *dimensions), own[None], attributes)
        for name, values in arrays_of(result, problem).items()
        for stored, (dimensions, own, attributes) in labels.variables(name, values[-len(cycles) :]).items()
    }
    if problem.truth is not None:
        variables |= labels.variables("truth", np.asarray(problem.truth)[cycles])
    variables["diverged_at"] = (("seed",), np.reshape(result.diverged_at, 1), _DIVERGED)
    auxiliaries = {name: attributes.pop("coordinates", None) for name, (*_, attributes) in variables.items()}
    dataset = xr.Dataset(variables, labels.coordinates(cycles), stamp("result", {}) | labels.attributes)
    for name in variables:
        dataset[name].encoding["coordinates"] = auxiliaries[name]
    for coordinate in dataset.coords:
        dataset[coordinate].encoding["_FillValue"] = None
    return dataset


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
    cycles = max(track.cycles for track in tracks)
    with create_netcdf(path) as file:

        def create(
            group: Any, name: str, dimensions: tuple, shape: tuple, dtype: Any, notes: dict, fill: Any = None
        ) -> Any:
            for dimension, size in zip(dimensions, shape, strict=True):
                if dimension not in group.dimensions:
                    group.dimensions[dimension] = size
            variable = group.create_variable(name, dimensions, dtype, fillvalue=fill)
            variable.attrs.update(notes)
            return variable

        file.attrs.update(attributes | labels.attributes)
        seeds, ends = (np.array([getattr(t, name) for t in tracks], np.int32) for name in ("seed", "diverged_at"))
        small = labels.coordinates(np.arange(1, cycles + 1)) | {
            "seed": (("seed",), seeds, {"long_name": "random seed"}),
            "diverged_at": (("seed",), ends, _DIVERGED),
        }
        for name, (dimensions, values, notes) in small.items():
            create(file, name, dimensions, values.shape, values.dtype, notes)[...] = values
        if labels.problem.truth is not None:
            truth = labels.variables("truth", np.asarray(labels.problem.truth)[1 : cycles + 1])
            for name, (dimensions, values, notes) in truth.items():
                create(file, name, dimensions, values.shape, values.dtype, notes, _fill(values))[...] = values

        for row, track in enumerate(tracks):
            for first, arrays in track.pieces:
                for kind, whole in arrays.items():
                    begin = first - lag * (kind == "smoothed")
                    low = max(begin, 0)
                    high = min(begin + len(whole), track.cycles)
                    for name, (dimensions, values, notes) in labels.variables(kind, whole).items():
                        if name not in file.variables:
                            shape = (len(tracks), cycles, *values.shape[1:])
                            create(file, name, ("seed", *dimensions), shape, values.dtype, notes, _fill(values))
                        if low < high:
                            file.variables[name][row, low:high] = values[low - begin : high - begin]
            group = file.create_group(f"restart/seed_{track.seed}")
            group.attrs["notes"] = json.dumps(track.notes)
            for name, values in track.state.items():
                if values.size:
                    dimensions = tuple(f"{name}.{axis}" for axis in range(values.ndim))
                    create(group, name, dimensions, values.shape, values.dtype, {})[...] = values


def _fill(values: np.ndarray) -> Any:
    return values.dtype.type(np.nan if values.dtype.kind == "f" else -1)
