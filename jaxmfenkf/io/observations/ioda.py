"""JEDI's IODA: NetCDF whose groups hold the values, errors, flags and places."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.netcdf import attributes
from jaxmfenkf.io.observations.cf import is_numeric, load
from jaxmfenkf.io.observations.flags import IODA
from jaxmfenkf.io.observations.table import Table, check_rows, chosen_quantity, matching
from jaxmfenkf.io.schema.observations import SourceConfig

_PLACES = {
    "time": ("dateTime", "datetime", "time"),
    "lon": ("longitude",),
    "lat": ("latitude",),
    "depth": ("depth", "depthBelowWaterSurface", "ocean_depth"),
    "pressure": ("pressure", "air_pressure"),
    "height": ("height", "altitude"),
}
_FLAGS = ("PreQC", "QualityMarker", "EffectiveQC")


def is_ioda(file: Any) -> bool:
    return "ObsValue" in file.groups or any(name.endswith("@ObsValue") for name in file.variables)


def read_ioda(path: Path, file: Any, source: SourceConfig) -> Table:
    variables = {f"{group}/{name}": x for group, own in file.groups.items() for name, x in own.variables.items()}
    variables |= {"/".join(name.split("@")[::-1]): x for name, x in file.variables.items()}
    offered = {
        name.removeprefix("ObsValue/"): attributes(x).get("units")
        for name, x in variables.items()
        if name.startswith("ObsValue/") and is_numeric(x)
    }
    wanted = source.columns.get("value")
    quantity = chosen_quantity(path, wanted and str(wanted).removeprefix("ObsValue/"), offered)
    value = variables[f"ObsValue/{quantity}"]
    check_rows(path, value.size)
    roles = {"value": f"ObsValue/{quantity}", "error": f"ObsError/{quantity}"}
    flags = [f"{group}/{quantity}" for group in _FLAGS]
    roles["flag"] = next((name for name in flags if name in variables), "")
    for role, names in _PLACES.items():
        roles[role] = next((f"MetaData/{name}" for name in names if f"MetaData/{name}" in variables), "")
    roles = {role: name for role, name in roles.items() if name in variables}

    def column(name: str) -> np.ndarray:
        spellings = [name, f"MetaData/{name}", f"{name}/{quantity}"]
        found = next(filter(None, (matching(x, variables) for x in spellings)), None)
        dims = variables[found].dimensions[: value.ndim] if found else ("",)
        if found and variables[found].dtype == "S1" and dims[-1] not in value.dimensions:
            dims = dims[:-1]
        if found is None or not set(dims) <= set(value.dimensions):
            raise InputError(f"{path.name} has no variable {name!r} for each value. Name it as GROUP/NAME.")
        sizes = [size if dim in dims else 1 for dim, size in zip(value.dimensions, value.shape, strict=True)]
        return np.broadcast_to(load(variables[found], value.dimensions).reshape(sizes), value.shape).reshape(-1)

    asked = [x for role, x in source.columns.items() if isinstance(x, str) and role != "value"] + list(source.where)
    columns = {name: column(name) for name in [*roles.values(), *asked]}
    units = {name: str(unit) for name in roles.values() if (unit := attributes(variables[name]).get("units"))}
    units = {roles.get("pressure", ""): "Pa"} | units
    if roles.get("time") == "MetaData/time" and "date_time" in attributes(file):  # The first version's hours.
        reference = str(attributes(file)["date_time"])
        units.setdefault("MetaData/time", f"hours since {reference[:8]}T{reference[8:10]}0000")
    is_ncep = roles.get("flag", "").startswith("PreQC") and "flag" not in source.columns
    rows = np.arange(1, value.size + 1)
    return Table(path, "IODA", source, columns, rows, units, roles, meaning=quantity, verdicts=IODA if is_ncep else {})
