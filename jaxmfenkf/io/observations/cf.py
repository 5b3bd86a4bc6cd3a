"""CF NetCDF: points, time series, profiles, trajectories and grids, in any array layout."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.roles import is_lead_time, is_reference_time, role_of, vertical_kind
from jaxmfenkf.io.calendar import time_units
from jaxmfenkf.io.netcdf import attributes
from jaxmfenkf.io.observations.flags import stated_verdicts
from jaxmfenkf.io.observations.names import ERROR, FLAG, PLACE, companions, plain, role_named
from jaxmfenkf.io.observations.table import Table, check_rows, chosen_quantity, matching
from jaxmfenkf.io.packing import Packing
from jaxmfenkf.io.schema.observations import SourceConfig

_TIME_OFFSET = re.compile(r"(?i)(\w+_)?(dtime|time_offset|delta_time)")
_ZONE = re.compile(r"(?i)time[ _]?zone|tz")


def is_numeric(variable: Any) -> bool:
    return getattr(variable.dtype, "kind", "") in ("f", "i", "u")


def load(variable: Any, dims: tuple[str, ...], *, ranged: bool = True) -> np.ndarray:
    """Numbers unpacked, or text. A last dimension of characters that is not among `dims` is a string's length."""
    raw = np.asarray(variable[...])
    if is_numeric(variable):
        notes = attributes(variable)
        packing = Packing(variable.dtype, notes)
        if ranged and _is_measurement(notes):  # Its flag values stand for land, ice or cloud, in place of a value.
            packing.fills += Packing(variable.dtype, notes | {"missing_value": notes.get("flag_values", [])}).fills
        return packing.unpack(raw, ranged=ranged)
    if raw.dtype.kind == "S" and raw.ndim and raw.size and variable.dimensions[-1] not in dims:
        raw = np.ascontiguousarray(raw).view(f"S{raw.shape[-1]}")[..., 0]
    return raw.astype(object)


def _is_measurement(notes: dict[str, Any]) -> bool:
    return "scale_factor" in notes or str(notes.get("units", "")).lower() not in ("", "1", "none", "n/a", "flag", "-")


def role_in_file(name: str, variable: Any) -> str | None:
    notes = attributes(variable)
    role = role_of(name, notes)
    if role == "vertical" and (kind := vertical_kind(name, notes)) != "index":
        if name.lower() == "z" and "positive" not in notes and "standard_name" not in notes:
            return "z"
        return kind
    named = role_named(name)
    if role in ("lon", "lat", "x", "y") or (role == "time" and named != "cycle" and name != "T"):
        return role
    return named


class _Samples:
    """For each value of one variable, its index along every dimension that it can be tied to."""

    def __init__(self, file: Any, value: Any):
        self.file = file
        self.dims = value.dimensions
        self.shape = value.shape
        grids = np.indices(value.shape, np.int32, sparse=True)
        self.along: dict[str, np.ndarray] = dict(zip(value.dimensions, grids, strict=True))
        # For each dimension of instances, every sample's number within its instance, and the instances' sizes.
        self.within: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for _ in range(2):  # Samples belong to profiles, and those to stations.
            for name, link in file.variables.items():
                if link.ndim == 1 and is_numeric(link):
                    self._follow(name, link)

    def _follow(self, name: str, link: Any) -> None:
        notes = attributes(link)
        own = link.dimensions[0]
        if (instances := str(notes.get("instance_dimension"))) in self.file.dimensions and own in self.along:
            index = load(link, ())
            fits = (index >= 0) & (index < len(self.file.dimensions[instances]))
            self.along.setdefault(instances, np.where(fits, index, -1).astype(int)[self.along[own]])
        elif ("sample_dimension" in notes or plain(name) in ("row_size", "rowsize")) and own not in self.along:
            sizes = np.nan_to_num(load(link, ())).astype(int).clip(0)
            stated = [dim for dim in self.along if dim == notes.get("sample_dimension")]
            # The attribute may name a dimension that the counts cannot be of.
            if notes.get("sample_dimension") in set(self.file.dimensions) - {own}:
                others = []
            else:
                others = list(self.along)
            for dim in stated or [dim for dim in others if len(self.file.dimensions[dim]) == sizes.sum()]:
                spare = len(self.file.dimensions[dim]) - sizes.sum()
                if spare < 0:
                    raise ValueError(f"{name} counts {sizes.sum()} samples, and {dim} has fewer")
                self.along[own] = np.repeat([*range(len(sizes)), -1], [*sizes, spare])[self.along[dim]]
                self.within[own] = (self.along[dim] - (np.cumsum(sizes) - sizes)[self.along[own]], sizes)
        elif own in self.within and (beside := str(notes.get("sample_dimension"))) in self.file.dimensions:
            # The World Ocean Database gives each variable a ragged dimension. A cast has all of its levels, or none.
            sizes = np.nan_to_num(load(link, ())).astype(int).clip(0)
            (number, own_sizes) = self.within[own]
            instance = self.along[own]
            fits = (sizes == own_sizes)[instance] & (instance >= 0) & (sizes.sum() <= len(self.file.dimensions[beside]))
            self.along.setdefault(beside, np.where(fits, (np.cumsum(sizes) - sizes)[instance] + number, -1))

    def _indices(self, variable: Any) -> list[Any] | None:
        dims = variable.dimensions
        if variable.dtype == "S1" and dims and dims[-1] not in self.along:
            dims = dims[:-1]
        indices = [self.along.get(dim, 0 if len(self.file.dimensions[dim]) == 1 else None) for dim in dims]
        if len(dims) == 1 and indices[0] is None:
            # A position on a dimension of its own, as long as the time's.
            alike = [dim for dim, size in zip(self.dims, self.shape, strict=True) if size == variable.shape[0]]
            fits = alike and role_of(dims[0]) in ("lon", "lat") and role_of(alike[0]) == "time"
            return [self.along[alike[0]]] if fits else None
        return None if any(index is None for index in indices) else indices

    def reaches(self, variable: Any) -> bool:
        return self._indices(variable) is not None

    def column(self, variable: Any, *, ranged: bool = True) -> np.ndarray:
        indices: Any = self._indices(variable)
        values = load(variable, tuple(self.along), ranged=ranged)[tuple(indices)]
        for index in indices:
            if np.any(index < 0):
                values = np.where(index < 0, np.nan, values)
        return np.broadcast_to(values, self.shape).reshape(-1)


def _is_flag(name: str, notes: dict[str, Any]) -> bool:
    listed = np.size(notes.get("flag_values", [])) > 0 or bool(str(notes.get("flag_meanings", "")).strip())
    marked = (listed and not _is_measurement(notes)) or str(notes.get("standard_name")).endswith("_flag")
    return marked or bool(re.fullmatch(f"(.*_)?({FLAG})", plain(name)))


def _is_error(name: str, notes: dict[str, Any]) -> bool:
    return str(notes.get("standard_name")).endswith("standard_error") or bool(
        re.fullmatch(f"(.*_)?({ERROR})", plain(name))
    )


def _unsigned(notes: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in notes.items() if name != "positive"}


def read_cf(path: Path, file: Any, source: SourceConfig) -> Table:
    variables = file.variables
    notes = {name: attributes(variable) for name, variable in variables.items()}
    roles = {name: role_in_file(name, variable) for name, variable in variables.items()}
    # Beside another time, t is a temperature.
    for name in {"t", "T"} & set(roles) - set(file.dimensions):
        if role_of("", notes[name]) is None and [*roles.values()].count("time") > (name == "t"):
            roles[name] = None
    # Beside a depth, `positive` alone gives the sign of a flux or a velocity.
    upright = [x for x in roles if role_of(x, notes[x]) == "vertical"]
    signed = [x for x in upright if role_of(x, _unsigned(notes[x])) != "vertical" and not role_named(x)]
    if len(upright) > len(signed):
        roles |= dict.fromkeys(set(signed) - set(file.dimensions))
    numeric = {name: notes[name].get("units") for name, x in variables.items() if is_numeric(x)}
    links = {"cf_role", "sample_dimension", "instance_dimension"}
    offered = {
        name: unit
        for name, unit in numeric.items()
        if roles[name] in (None, "value") and variables[name].ndim and name not in file.dimensions
        if not (links & set(notes[name]) or _is_flag(name, notes[name]) or _is_error(name, notes[name]))
        if not name.endswith(("_bnds", "_bounds")) and notes[name].get("standard_name") != "forecast_period"
    }
    wanted = source.columns.get("value") or matching("value", numeric)
    value = chosen_quantity(path, wanted, offered if wanted is None else numeric)
    check_rows(path, math.prod(variables[value].shape))
    samples = _Samples(file, variables[value])
    near = [name for name, x in variables.items() if name != value and samples.reaches(x)]
    listed = str(notes[value].get("coordinates", "")).split()

    # Of a forecast, the time that counts is the one that its values are of.
    starts = [name for name in near if is_reference_time(name, notes[name])]
    is_dated = {name: " since " in time_units(notes[name].get("units")) for name in near}
    if "valid_time" in near and "time" in near and is_dated["valid_time"]:
        starts.append("time")
    if any(roles[name] == "time" and is_dated[name] and name not in starts for name in near):
        roles |= dict.fromkeys(starts)
    else:
        roles |= {name: "time" for name in starts if is_dated[name]}

    def standing(name: str) -> tuple[bool, ...]:
        adjusted = value.endswith("_ADJUSTED") == name.endswith("_ADJUSTED")
        marked = "axis" in notes[name] or "positive" in notes[name]
        return name in listed or name in samples.dims, marked, "standard_name" in notes[name], adjusted

    chosen = {"value": value}
    for role in ("cycle", "time", "date", *PLACE):
        candidates = [name for name in near if roles[name] == role and not _is_flag(name, notes[name])]
        # Air pressure at a station is a measurement, unless the file makes it a coordinate.
        if candidates and (role != "pressure" or any(standing(max(candidates, key=standing))[:2]) or "lat" in chosen):
            chosen[role] = max(candidates, key=standing)
            if value.endswith("_ADJUSTED") and f"{chosen[role]}_ADJUSTED" in near:
                chosen[role] += "_ADJUSTED"
    ancillary = [name for name in str(notes[value].get("ancillary_variables", "")).split() if name in near]
    errors = [x for x in ancillary if _is_error(x, notes[x])] + companions(value, near, ERROR)
    flags = [x for x in ancillary if _is_flag(x, notes[x])] + companions(value, near, FLAG)
    flags += [
        x for x in ancillary if x not in errors and np.dtype(variables[x].dtype).kind != "f" and len(ancillary) == 1
    ]
    if len(offered) == 1 or plain(value) == "value":
        errors += [name for name in near if re.fullmatch(ERROR, plain(name))]
        flags += [name for name in near if re.fullmatch(FLAG, plain(name))]
    chosen |= {role: names[0] for role, names in {"error": errors, "flag": flags}.items() if names}

    asked = [x for role, x in source.columns.items() if isinstance(x, str) and role != "value"] + list(source.where)
    asked += [name for name in near if name in samples.dims or name in listed or matching(name, source.at)]
    asked += [name for name in near if "cf_role" in notes[name]]
    columns = {}
    for name in dict.fromkeys([*chosen.values(), *asked]):
        if (found := matching(name, [value, *near])) is None:
            raise InputError(
                f"{path.name} has no variable {name!r} on the dimensions of {value}. {suggest(name, near)}"
            )
        columns[found] = samples.column(variables[found], ranged=roles[found] in (None, "value") and found not in flags)
    units = {name: time_units(notes[name]["units"]) for name in columns if "units" in notes[name]}
    for name in columns:
        if (multiplier := notes[name].get("standard_error_multiplier")) and name != value:
            columns[name] = columns[name] / float(multiplier)
    clock = str(source.columns.get("time") or chosen.get("time", ""))
    step = size_in(units.get(clock, "").partition(" since ")[0], "s")
    for name in near:
        is_offset = _TIME_OFFSET.fullmatch(name) or (clock in starts and is_lead_time(name, notes[name]))
        if step and is_offset and name != clock and (length := size_in(notes[name].get("units"), "s")):
            columns[clock] = columns[clock] + samples.column(variables[name]) * length / step
            break
    return Table(
        path,
        " ".join(["CF NetCDF", str(attributes(file).get("featureType", ""))]).strip(),
        source,
        columns,
        np.arange(1, len(columns[value]) + 1),
        units,
        chosen,
        preamble=[
            f"{key}: {x}"
            for own in (notes.get(clock, {}), attributes(file))
            for key, x in own.items()
            if _ZONE.fullmatch(key)
        ],
        calendar=str(notes.get(clock, {}).get("calendar", "standard")),
        meaning=meaning_of(notes[value]),
        verdicts=stated_verdicts(notes.get(str(source.columns.get("flag", chosen.get("flag"))), {})),
    )


def meaning_of(notes: Mapping[str, Any]) -> str:
    """What a variable's attributes say of its kind and its sign."""
    direction = {"up": "upward", "down": "downward"}.get(str(notes.get("positive")).lower(), "")
    return " ".join(str(x) for x in (notes.get("standard_name", ""), notes.get("units_metadata", ""), direction) if x)
