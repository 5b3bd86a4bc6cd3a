"""Whether the file that a program left is a sound forecast, and the next restart from it. This runs on the workers."""

import dataclasses
import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.ranges import Transform, transforms_of
from jaxmfenkf.io.description import Description
from jaxmfenkf.io.families import family_of
from jaxmfenkf.io.netcdf import attributes, open_raw
from jaxmfenkf.io.packing import MOST_DRY, Packing, marks_dry
from jaxmfenkf.io.records import Clock, Member, members_in
from jaxmfenkf.io.schema.programs import StateConfig
from jaxmfenkf.io.stores import is_zarr, open_store
from jaxmfenkf.io.time import Time, is_same
from jaxmfenkf.programs.acceptance import check_growth
from jaxmfenkf.workflows.factories import named_stage

if TYPE_CHECKING:
    import netCDF4
    import xarray as xr

Values = Float[np.ndarray, "..."]

_MERGED_STATE = ".state.nc"


class Extent(NamedTuple):
    """The least and the greatest value of a field, in the forecast and at its start. Of their logarithms, if it is so
    transformed.
    """

    low: float
    high: float
    start_low: float
    start_high: float


@dataclasses.dataclass(frozen=True)
class ForecastFacts:
    """
    Attributes:
        state: the next restart, among the run's outputs. It is the forecast itself, if that has the restart's form.
        is_behind: its time is still that of its start.
        digest: of its values.
        dried: the fields that have no value in some cells which had one at the start.
    """

    state: str
    clock: Clock
    is_behind: bool
    digest: str
    extents: dict[str, Extent]
    dried: list[str]


@dataclasses.dataclass(frozen=True)
class ForecastCheck:
    """What one member's forecast must be.

    Attributes:
        name, restart: the forecast's file, and the one that it started from.
        is_in_place: the program writes over its restart, and so must keep all of its fields.
        fields: those that must be sound. With none, all that the two files share.
        end: its time, if the files' times can be compared with the cycle's.
        keeps_time: whether the program is known to advance the time in its file.
        last_digest: of this member's last forecast.
    """

    name: str
    restart: Path
    is_in_place: bool
    fields: list[str]
    end: Time | None
    keeps_time: bool
    last_digest: str | None
    description: Description
    options: StateConfig

    def __call__(self, done: Path) -> ForecastFacts:
        path = done / self.name
        (before, *_), start_clock = members_in(self.restart, None, False, self.description)
        after, clock = self._record_at_the_end(path)
        is_behind = clock.time is not None and is_same(clock.time, start_clock.time)
        self._check_time(clock.time, is_behind)

        start_digest = hashlib.sha1()
        digest = hashlib.sha1()
        extents = {}
        dried = []
        with open_store(self.restart, indexed=False) as whole_start, open_store(path, indexed=False) as whole_end:
            start, end = whole_start.isel(before.slot), whole_end.isel(after.slot)
            for field in self._fields_in(start, end):
                raw = end.variables[field].load()
                values = _unpacked(raw)
                digest.update(_bytes_of(values))
                if field in start.variables:
                    started = self._start_of(field, start.variables[field], raw)
                    start_digest.update(_bytes_of(started))
                    if self._has_dried(field, started, values, raw):
                        dried.append(field)
                    extents[field] = self._checked_extent(field, started, values)
            has_the_form = _has_the_form(whole_end, whole_start)
        if digest.hexdigest() == self.last_digest != start_digest.hexdigest():
            raise InputError(f"{self.name} has the very values of the last cycle's forecast. Is it an old file?")

        if not has_the_form:
            _write_merged(self.restart, path, after.record, done / _MERGED_STATE)
        state = self.name if has_the_form else _MERGED_STATE
        return ForecastFacts(state, clock, is_behind, digest.hexdigest(), extents, dried)

    def _record_at_the_end(self, path: Path) -> tuple[Member, Clock]:
        """A program may run on past the cycle's end. Failing a record of that time, it is the latest."""
        members, clock = members_in(path, None, False, self.description)
        if clock.dim and self.end is not None and any(map(self.end.matches, clock.times)):
            members, clock = members_in(path, self.end, False, self.description)
        return members[0], clock

    def _check_time(self, time: Time | None, is_behind: bool) -> None:
        if is_behind:
            if self.keeps_time:
                raise InputError(
                    f"{self.name} is still of {time}, when the forecast began. Is it the last cycle's file?"
                )
        elif self.end is not None and self.end.is_comparable(time) and not self.end.matches(time):
            raise InputError(
                f"{self.name} is of {time}, and should be of {self.end}. "
                "Did the program stop early, or leave an old file?"
            )

    def _fields_in(self, start: "xr.Dataset", end: "xr.Dataset") -> list[str]:
        in_both = [str(name) for name in end.data_vars if name in start.variables and end[name].dtype.kind == "f"]
        wanted = self.fields or family_of(end).fields(in_both)
        present = [name for name in wanted if name in end.variables]
        if not present:
            raise InputError(f"{self.name} has none of the fields of the restart.")
        for name in wanted:
            is_parameter = name in start.variables and not self.is_in_place  # The program need not write it again.
            if name not in present and not is_parameter:
                raise InputError(f"{self.name} has no variable {name}.")
        return present

    def _start_of(self, field: str, start: "xr.Variable", end: "xr.Variable") -> Values:
        if dict(end.sizes) != dict(start.sizes):
            raise InputError(
                f"{self.name} has {field} with the shape {dict(end.sizes)}, and the restart has {dict(start.sizes)}."
            )
        return _unpacked(start.transpose(*end.dims))

    def _has_dried(self, field: str, started: Values, values: Values, raw: "xr.Variable") -> bool:
        """A few cells that the program marks as dry are no fault. NaN is, and so is a field that is mostly gone."""
        lost = np.isnan(values) & ~np.isnan(started)
        if not lost.any():
            return False
        is_all = lost.sum() == np.sum(~np.isnan(started))
        are_few = lost.sum() <= MOST_DRY * np.sum(~np.isnan(values))
        are_marked = marks_dry(raw.values[lost], Packing(raw.dtype, raw.attrs)).all()
        if is_all or not ("dry" in self.options.ignore or (are_few and are_marked)):
            raise InputError(f"{self.name} has NaN or no value in {lost.sum()} cells of {field}.")
        return True

    def _checked_extent(self, field: str, started: Values, values: Values) -> Extent:
        check_growth(started, values, f"{field} in {self.name}")
        # Cells with no value at the start, or none that the transform takes, are masked.
        live = ~np.isnan(started) & ~np.isnan(values)
        if transform := self._transform_of(field):
            live &= np.asarray(transform.allows(started))
            for value in values[live & ~np.asarray(transform.allows(values))][:1]:
                raise InputError(
                    f"{field} in {self.name} holds {value:g}, where its transform, {transform.label}, is not defined. "
                    "If the model may reach that, give the field bounds and no transform."
                )
        if not live.any():
            return Extent(0, 0, 0, 0)
        ends = np.array([values[live].min(), values[live].max(), started[live].min(), started[live].max()], float)
        if (self.options.transforms or {}).get(field) == "log":
            ends = np.log(ends)
        return Extent(*ends)

    def _transform_of(self, field: str) -> Transform | None:
        given = (self.options.transforms or {}).get(field)
        if given is None:
            return None
        bounds = {name: (low, high) for name, (low, high) in self.options.bounds.items()}
        return transforms_of({field: named_stage(given)}, [field], bounds).get(field)


def _has_the_form(forecast: "xr.Dataset", restart: "xr.Dataset") -> bool:
    """Whether the next run can start from the forecast as it is. Groups come and go with a model's diagnostics."""
    groups = {"", *(str(name).rpartition("/")[0] for name in forecast.variables)}
    return all(
        name in forecast.variables and forecast[name].sizes == variable.sizes
        for name, variable in restart.variables.items()
        if str(name).rpartition("/")[0] in groups
    )


def _unpacked(variable: "xr.Variable") -> Values:
    return Packing(variable.dtype, variable.attrs).unpack(variable.values)


def _bytes_of(values: Values) -> bytes:
    return np.nan_to_num(values, posinf=0).tobytes()


def _write_merged(restart: Path, forecast: Path, slot: dict[str, int], target: Path) -> None:
    """The restart, with each variable that the forecast also has taken from the forecast's record `slot`."""
    import netCDF4

    if is_zarr(restart) or is_zarr(forecast):
        raise InputError(
            f"{forecast.name} must have the variables and shapes of the restart, since it is a Zarr store."
        )
    with (
        open_raw(restart) as old,
        open_raw(forecast) as new,
        netCDF4.Dataset(target, "w", format=old.data_model) as merged,
    ):
        _merge_group(old, new, slot, merged)


def _merge_group(
    old: "netCDF4.Dataset", new: "netCDF4.Dataset | None", slot: dict[str, int], merged: "netCDF4.Dataset"
) -> None:
    merged.setncatts(attributes(old))
    for name, dimension in old.dimensions.items():
        size = 1 if name in slot else len(dimension)
        merged.createDimension(name, None if dimension.isunlimited() else size)

    forecast = {} if new is None else new.variables
    for name, variable in old.variables.items():
        if name in forecast:
            _copy_variable(forecast[name], slot, variable, merged)
        else:
            _copy_variable(variable, dict.fromkeys(slot, -1), variable, merged)
    for name, variable in forecast.items():
        is_a_clock = bool(variable.dimensions) and set(variable.dimensions) <= set(slot)
        if name not in old.variables and not is_a_clock:  # A restart that has no time gets none.
            _copy_variable(variable, slot, None, merged)

    for name, group in old.groups.items():
        _merge_group(group, None if new is None else new.groups.get(name), slot, merged.createGroup(name))


def _copy_variable(
    source: "netCDF4.Variable", slot: dict[str, int], form: "netCDF4.Variable | None", merged: "netCDF4.Dataset"
) -> None:
    """One record of `source`, with the dimensions of the restart's variable `form`, if there is one."""
    record_dims = [dim for dim in source.dimensions if dim not in slot]
    dims = record_dims if form is None else list(form.dimensions)
    for dimension in source.get_dims():
        is_of_this_group = dimension.group().path == merged.path
        if dimension.name in dims and dimension.name not in merged.dimensions and is_of_this_group:
            merged.createDimension(dimension.name, len(dimension))

    notes = attributes(source)
    variable = merged.createVariable(source.name, source.dtype, dims, fill_value=notes.pop("_FillValue", None))
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    variable.setncatts(notes)

    values = np.asarray(source[tuple(slot.get(dim, slice(None)) for dim in source.dimensions) or ...])
    if set(record_dims) <= set(dims):
        values = values.transpose([record_dims.index(dim) for dim in dims if dim in record_dims])
    shape = values.shape if form is None else form.shape
    variable[...] = values.reshape([1 if dim in slot else size for dim, size in zip(dims, shape, strict=True)])
