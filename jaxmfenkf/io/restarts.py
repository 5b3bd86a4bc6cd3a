"""An ensemble in a model's own NetCDF files, and copies of them with other values."""

import dataclasses
import glob
import logging
import os
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.geometry.cf import layouts_of, stacking_dims, state_variables, with_places
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.packing import same_points
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.calendar import date_at, decode_times, seconds_at
from jaxmfenkf.io.netcdf import Packing, attributes, open_netcdf, open_raw, overwrite, unpacked

logger = logging.getLogger("jaxmfenkf")

# A date in ISO 8601, or the model's own time.
Moment = str | float | None


class Member(NamedTuple):
    """`slot` picks it from its file, along the dimensions of members and of time."""

    path: Path
    slot: dict[str, int]

    def __str__(self) -> str:
        return str(self.path) + "".join(f" ({dim} {i})" for dim, i in self.slot.items() if role_of(dim) == "member")


def matching_files(pattern: str, key: str) -> list[Path]:
    """In natural order, so that member 10 follows member 9."""
    folder = next(path for path in (Path(pattern), *Path(pattern).parents) if path.exists())
    found = glob.glob(os.path.join(glob.escape(str(folder)), os.path.relpath(pattern, folder)))
    paths = (
        [folder] if folder == Path(pattern) and folder.is_file() else [Path(x) for x in found if not os.path.isdir(x)]
    )
    if not paths:
        raise InputError(f"{key} = {pattern!r} matches no file. Give a file, or a pattern such as members/*.nc.")
    paths.sort(key=lambda path: [x.zfill(20) if x.isdigit() else x for x in re.split(r"(\d+)", str(path))])
    columns = list(zip(*(re.findall(r"\d+", str(path)) for path in paths), strict=False))
    counting = [[int(x) for x in column] for column in columns if len(set(column)) > 1]
    if len(counting) == 1 and len(paths) < counting[0][-1] - counting[0][0] + 1 <= 1.5 * len(paths):
        absent = sorted(set(range(counting[0][0], counting[0][-1])) - set(counting[0]))
        logger.warning(
            "%s = %r: number %d is missing from the files' count. Did that member fail?", key, pattern, absent[0]
        )
    return paths


@dataclasses.dataclass
class Restarts:
    members: list[Member]
    time: Moment
    layouts: dict[str, Layout] = dataclasses.field(default_factory=dict)

    @classmethod
    def find(cls, pattern: str, key: str, time: Moment) -> "Restarts":
        paths = matching_files(pattern, key)
        found = [_members_in(path, time, alone=len(paths) == 1) for path in paths]
        for path, (_, own) in zip(paths, found, strict=True):
            if own != found[0][1]:
                raise InputError(
                    f"{path} is of the time {own}, and {paths[0]} of {found[0][1]}. Did its forecast fail?"
                )
        return cls([member for members, _ in found for member in members], found[0][1])

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(member.path for member in self.members))

    def differing(self) -> list[str]:
        """The floating-point and packed variables that are not the same in all members."""
        with open_netcdf(self.members[0].path, mask_and_scale=False) as dataset:
            packed = {x: Packing(dataset[x].dtype, dataset[x].attrs).is_packed for x in state_variables(dataset)}
            names = [x for x in packed if packed[x] or dataset[x].dtype.kind == "f"]
            names = [x for x in names if role_of(x, dataset[x].attrs) != "time" or dataset[x].ndim > 1]

        def stored(member: Member, name: str) -> np.ndarray:
            with open_raw(member.path) as file:
                variable = _variable(member, file, name)
                return np.asarray(variable[_slot(member, variable)], float)

        def differs(name: str) -> bool:
            first = stored(self.members[0], name)
            return any(not np.array_equal(first, stored(x, name), equal_nan=True) for x in self.members[1:])

        return [name for name in names if differs(name)]

    def survey(self, names: Sequence[str], mask: str | list[str] | None) -> None:
        """Take the fields' grids and masks from the first member."""
        first = self.members[0]
        with open_netcdf(first.path, mask_and_scale=False) as dataset:
            for name in [*names, *np.atleast_1d(mask or [])]:
                if name not in dataset.variables:
                    raise InputError(
                        f"{first.path} has no variable {str(name)!r}. {suggest(name, map(str, dataset.data_vars))}"
                    )
            one = with_places(dataset.isel(first.slot))
            # Masks and a mesh's cells are small beside fields with depth. One field at a time is in memory.
            largest = max(one[name].size for name in names)
            aids = [x for x in one.data_vars if x not in state_variables(one) or x in np.atleast_1d(mask or [])]
            aids += [x for x in one.data_vars if x in ("element", "triangles") and one[x].size <= 9 * largest]
            for name in names:
                fitting = [str(x) for x in np.atleast_1d(mask or []) if set(one[x].dims) <= set(one[name].dims)]
                try:
                    self.layouts |= layouts_of(unpacked(one[list({name, *aids})]), [name], fitting if mask else None)
                except InputError as error:
                    raise InputError(f"{first.path}: {str(error).replace('set mask=', 'set state.mask = ')}") from None
                self._stored_masks[name] = bool(fitting)

    _stored_masks: dict[str, bool] = dataclasses.field(default_factory=dict)

    def read(self, member: Member, name: str) -> np.ndarray:
        """One field, whole and with NaN for fills, once it is known to be on the first member's grid."""
        layout, first = self.layouts[name], self.members[0]
        with open_raw(member.path) as file:
            variable = _variable(member, file, name)
            dims = [dim for dim in variable.dimensions if dim not in member.slot]
            found = {dim: len(file.dimensions[dim]) for dim in dims}
            if found != (wanted := dict(zip(layout.dims, layout.shape, strict=True))):
                raise InputError(f"{member} is on another grid: {name} has {found}, and in {first} it has {wanted}.")
            for key, (own, points, _) in layout.coordinates.items():
                # Levels that follow the sea surface differ from member to member.
                fixed = key in file.variables and points.dtype.kind in "fiu"
                fixed = fixed and set(file[key].dimensions) - set(member.slot) == set(own)
                fixed = fixed and (len(own) == 1 or key != layout.vertical)
                turn = 360 * (key == layout.horizontal.get("lon"))
                if fixed and own and not same_points(_values(member, file[key], own), points, turn):
                    raise InputError(f"{member} is on another grid: its {key} is not that of {first}.")
            if (units := str(attributes(variable).get("units"))) != str(layout.attrs.get("units")):
                raise InputError(f"{member} has {name} in {units}, and {first} in {layout.attrs.get('units')}.")
            values = _values(member, variable, layout.dims, ranged=True)
        faulty = np.isnan(values) & layout.wet if self._stored_masks[name] else np.isnan(values) == layout.wet
        if faulty.any():
            at = np.unravel_index(np.argmax(faulty), faulty.shape)
            place = ", ".join(f"{dim} = {i}" for dim, i in zip(layout.dims, at, strict=True))
            lacking, other = (member, first) if layout.wet[at] else (first, member)
            raise InputError(
                f"The masks of {name} differ: {lacking} has no valid value at index {place or 0}, and {other} has. "
                "Did its forecast blow up, or stop while it was writing?"
            )
        return values

    def packed(self, member: Member) -> np.ndarray:
        return np.concatenate([self.read(member, name)[layout.wet] for name, layout in self.layouts.items()])

    def copy_with(self, path: Path, target: Path, values: Callable[[int, str], np.ndarray]) -> dict[str, int]:
        """Copy one file, with the wet `values` of its members by number. Returns how many of each field did not fit."""
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
        clipped = dict.fromkeys(self.layouts, 0)
        for number, member in enumerate(self.members):
            for name, layout in self.layouts.items() if member.path == path else ():
                wet = values(number, name)
                with open_raw(path) as file:
                    variable = file[name]
                    dims = [dim for dim in variable.dimensions if dim not in member.slot]
                    raw = np.array(variable[_slot(member, variable)])
                    packed, misfits = Packing(variable.dtype, attributes(variable)).pack(wet)
                    raw.transpose([dims.index(dim) for dim in layout.dims])[layout.wet] = packed
                    slot = _slot(member, variable)
                overwrite(target, name, slot, raw)
                clipped[name] += misfits
        with target.open("rb+") as written:
            os.fsync(written.fileno())
        return clipped


def _variable(member: Member, file: Any, name: str) -> Any:
    if name not in file.variables:
        raise InputError(f"{member.path} has no variable {name!r}, which the first member has.")
    return file[name]


def _slot(member: Member, variable: Any) -> Any:
    return tuple(member.slot.get(dim, slice(None)) for dim in variable.dimensions) or ...


def _values(member: Member, variable: Any, order: Sequence[str], ranged: bool = False) -> np.ndarray:
    dims = [dim for dim in variable.dimensions if dim not in member.slot]
    values = Packing(variable.dtype, attributes(variable)).unpack(variable[_slot(member, variable)], ranged=ranged)
    return values.transpose([dims.index(dim) for dim in order]) if set(dims) == set(order) else values


def _members_in(path: Path, time: Moment, alone: bool) -> tuple[list[Member], Moment]:
    with open_netcdf(path) as dataset:
        stacked = {dim: dataset.sizes[dim] for x in dataset.data_vars.values() for dim in stacking_dims(x)}
        roles = {dim: role_of(dim, dataset[dim].attrs) for dim in stacked}
        clocks = {
            str(name): x
            for name, x in dataset.variables.items()
            if role_of(name, x.attrs) == "time" and x.dtype.kind in "fiu" and x.ndim <= 1 and name != "cycle"
            if x.size == 1 or roles.get(str(x.dims[0])) == "time"
        }
        ranked = sorted(
            clocks, key=lambda x: (" since " not in str(clocks[x].attrs.get("units")), role_of(x) != "time")
        )
        moments: list[Moment] = _moments(path, clocks[ranked[0]].values, clocks[ranked[0]].attrs) if ranked else [None]
    if 0 in stacked.values():
        raise InputError(
            f"{path} has no record along {min(stacked, key=stacked.__getitem__)}. Did its model stop early?"
        )
    index, record = dict.fromkeys(stacked, 0), 0
    for dim in (dim for dim, size in stacked.items() if size > 1 and roles[dim] != "member"):
        wanted = (
            date_at(seconds_at(time, "all_leap"), "all_leap") if isinstance(time, str) and time not in moments else time
        )
        if wanted is None or wanted not in moments or len(moments) != stacked[dim]:
            raise InputError(
                f"{path} has {stacked[dim]} records along {dim}, from {moments[0]} to {moments[-1]}. Set state.time to "
                "one of them. If they are members, name that dimension `member`."
            )
        index[dim] = record = moments.index(wanted)
    counted = next((dim for dim, size in stacked.items() if roles[dim] == "member" and (size > 1 or alone)), None)
    numbers = range(stacked[counted]) if counted else [0]
    return [Member(path, index | ({counted: number} if counted else {})) for number in numbers], moments[record]


def _moments(path: Path, numbers: np.ndarray, notes: Mapping[str, Any]) -> list[Moment]:
    units, calendar = str(notes.get("units")), str(notes.get("calendar", "standard"))
    if " since " not in units:
        return [float(x) if np.isfinite(x) else None for x in np.ravel(numbers)]
    try:
        return [
            date_at(x, calendar) if np.isfinite(x) else None for x in decode_times(np.ravel(numbers), units, calendar)
        ]
    except (InputError, OverflowError) as error:
        logger.warning("%s: its time is not understood, and is not used (%s).", path, error)
        return [None] * np.size(numbers)
