"""Whether what a program left is a forecast, and the next restart in it. This runs on the workers."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.netcdf import MOST_DRY, Packing, attributes, marks_dry, open_raw
from jaxmfenkf.io.stores import is_zarr, open_store

STATE = ".state.nc"
# No sound forecast grows this many times larger than all that it started from.
_BLOWN_UP = 1e8


@dataclasses.dataclass(frozen=True)
class Expected:
    """
    Attributes:
        name, restart: the forecast's file, and the one that it started from.
        fields: those that must be sound; by default all that the two files share.
        end: its time, if the files' times can be compared with the cycle's.
        keeps_time: whether the program is known to advance the time in its file.
        stale: the digest of this member's last forecast, if the analysis changed that.
        clock: the variable that has the time, if the user names it.
        whole: the file is the restart itself, and so must keep all of its fields.
        columns: the files of predicted values.
    """

    name: str
    restart: Path
    fields: list[str] | None
    end: Any
    keeps_time: bool
    stale: str | None
    clock: str | None
    may_be_dry: bool
    whole: bool
    columns: list[str]

    def __call__(self, done: Path) -> dict[str, Any]:
        from jaxmfenkf.io.records import is_same, members_in

        path = done / self.name
        (before,), started = members_in(self.restart, None, False, self.clock)
        (after, *_), clock = members_in(path, None, False, self.clock)
        if clock.dim and self.end is not None and type(clock.time) is type(self.end):
            (after, *_), clock = (
                members_in(path, self.end, False, self.clock)
                if any(is_same(x, self.end) for x in clock.times)
                else ([after], clock)
            )
        behind = clock.time is not None and is_same(clock.time, started.time)
        if behind and self.keeps_time:
            raise InputError(
                f"{self.name} is still of {clock.time}, when the forecast began. Is it the last cycle's file?"
            )
        if (
            not behind
            and self.end is not None
            and type(clock.time) is type(self.end)
            and not is_same(clock.time, self.end)
        ):
            raise InputError(
                f"{self.name} is of {clock.time}, and should be of {self.end}. "
                "Did the program stop early, or leave an old file?"
            )
        with open_store(self.restart) as old, open_store(path) as new:
            digest = self._check_values(old.isel(before.slot), new.isel(after.slot))
            alike = all(name in new.variables and new[name].sizes == x.sizes for name, x in old.variables.items())
        if digest["after"] == self.stale and digest["before"] != self.stale:
            raise InputError(f"{self.name} has the very values of the last cycle's forecast. Is it an old file?")
        for name in self.columns:
            self._check_column(done / name)
        if not alike:
            _write_state(self.restart, path, after.slot, done / STATE)
        return {"behind": behind, "timed": clock.time is not None, "digest": digest["after"], "own_state": not alike}

    def _check_values(self, old: Any, new: Any) -> dict[str, str]:
        digests = {"before": hashlib.sha1(), "after": hashlib.sha1()}
        names = self.fields or [x for x in new.data_vars if x in old.variables and new[x].dtype.kind == "f"]
        if not set(names) & set(new.variables):
            raise InputError(f"{self.name} has none of the fields of the restart.")
        for name in names:
            if name not in new.variables:
                if name in old.variables and not self.whole:
                    continue  # A parameter, which the program does not write again.
                raise InputError(f"{self.name} has no variable {name}.")
            raw = new.variables[name].load()
            packing = Packing(raw.dtype, raw.attrs)
            values = packing.unpack(raw.values)
            digests["after"].update(np.ascontiguousarray(np.nan_to_num(values, posinf=0)).data)
            if name not in old.variables:
                continue
            if dict(raw.sizes) != dict(old.variables[name].sizes):
                raise InputError(
                    f"{self.name} has {name} with the shape {dict(raw.sizes)}, and the restart has "
                    f"{dict(old[name].sizes)}."
                )
            start = Packing(old[name].dtype, old[name].attrs).unpack(old[name].transpose(*raw.dims).values)
            digests["before"].update(np.ascontiguousarray(np.nan_to_num(start, posinf=0)).data)
            lost = np.isnan(values) & ~np.isnan(start)
            if lost.any() and (
                lost.sum() == np.sum(~np.isnan(start))
                or not (
                    self.may_be_dry
                    or (
                        marks_dry(raw.values[lost], packing).all()
                        and lost.sum() <= MOST_DRY * np.sum(~np.isnan(values))
                    )
                )
            ):
                raise InputError(f"{self.name} has NaN or no value in {lost.sum()} cells of {name}.")
            sizes = [np.fmax.reduce(np.abs(x), axis=None, initial=0) for x in (start, values)]
            if sizes[1] > _BLOWN_UP * max(sizes[0], 1) and sizes[0] > 0:
                raise InputError(f"{self.name} has blown up: {name} reaches {sizes[1]:.3g}.")
        return {name: digest.hexdigest() for name, digest in digests.items()}

    def _check_column(self, path: Path) -> None:
        from jaxmfenkf.io.observations.predictions import read_column

        if not np.isfinite(read_column(path)).any():
            raise InputError(f"{path.name} has no predicted value.")


def _write_state(restart: Path, forecast: Path, slot: dict[str, int], target: Path) -> None:
    """The restart, with each variable that the forecast also has taken from the forecast's one record."""
    import netCDF4

    if is_zarr(restart) or is_zarr(forecast):
        raise InputError(
            f"{forecast.name} must have the variables and shapes of the restart, since it is a Zarr store."
        )
    with (
        open_raw(restart) as old,
        open_raw(forecast) as new,
        netCDF4.Dataset(target, "w", format=old.data_model) as file,
    ):
        _merge(old, new, slot, file)


def _merge(old: Any, new: Any, slot: dict[str, int], file: Any) -> None:
    file.setncatts(attributes(old))
    theirs = {} if new is None else new.variables
    for name, dimension in old.dimensions.items():
        file.createDimension(name, None if dimension.isunlimited() else 1 if name in slot else len(dimension))
    for name in dict.fromkeys([*old.variables, *theirs]):
        source = theirs.get(name, old.variables.get(name))
        if name not in old.variables and set(source.dimensions) & set(slot) and not set(source.dimensions) - set(slot):
            continue  # A restart that has no time gets none.
        dims = (
            old.variables[name].dimensions
            if name in old.variables
            else tuple(x for x in source.dimensions if x not in slot)
        )
        for dim in (
            x
            for x in source.get_dims()
            if x.name in dims and x.name not in file.dimensions and x.group().path == file.path
        ):
            file.createDimension(dim.name, len(dim))
        notes = attributes(source)
        variable = file.createVariable(name, source.dtype, dims, fill_value=notes.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        variable.setncatts(notes)
        values = np.asarray(
            source[
                tuple(
                    slot[x] if x in slot and name in theirs else -1 if x in slot else slice(None)
                    for x in source.dimensions
                )
                or ...
            ]
        )
        own = [x for x in source.dimensions if x not in slot]
        values = values.transpose([own.index(x) for x in dims if x in own]) if set(own) <= set(dims) else values
        shape = old.variables[name].shape if name in old.variables else values.shape
        variable[...] = values.reshape([1 if dim in slot else size for dim, size in zip(dims, shape, strict=True)])
    for name, group in old.groups.items():
        _merge(group, None if new is None else new.groups.get(name), slot, file.createGroup(name))
