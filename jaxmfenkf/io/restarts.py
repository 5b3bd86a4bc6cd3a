"""An ensemble in a model's own files, and copies of them with other values."""

import contextlib
import dataclasses
import hashlib
import logging
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.geometry.cf import layout_of_variable, looks_like_mask, state_variables, with_places
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.packing import same_points
from jaxmfenkf.geometry.ranges import UNBOUNDED
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.describing import Description, marked_wet, masks_of, warn_of_idle_masks
from jaxmfenkf.io.families import family_of
from jaxmfenkf.io.files import paths_matching
from jaxmfenkf.io.netcdf import MOST_DRY, Packing, marks_dry
from jaxmfenkf.io.records import Clock, Member, members_in
from jaxmfenkf.io.stores import changing, copy_store, is_zarr, open_store, refresh_attributes
from jaxmfenkf.io.time import Time, is_same

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger("jaxmfenkf")


def matching_files(pattern: str, key: str) -> list[Path]:
    """In natural order, so that member 10 follows member 9."""
    paths = [path for path in paths_matching(pattern) if not path.is_dir() or is_zarr(path)]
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
    """
    Attributes:
        layouts: of the fields in the analysis.
        aids: of other fields, which are only read to predict observations.
        reference: the member whose levels stand for all in localization; by default the first.
        histories: for each member, where its forecast's other records are, if not in its own file.
    """

    members: list[Member]
    clock: Clock
    description: Description = dataclasses.field(default_factory=Description)
    layouts: dict[str, Layout] = dataclasses.field(default_factory=dict)
    aids: dict[str, Layout] = dataclasses.field(default_factory=dict)
    reference: Member | None = None
    histories: "Restarts | None" = None
    family: str | None = None

    @classmethod
    def of(cls, paths: Sequence[Path], time: Time | None, description: Description) -> "Restarts":
        found = [members_in(path, time, len(paths) == 1, description.coordinates.get("time")) for path in paths]
        first = found[0][1]
        for path, (_, own) in zip(paths, found, strict=True):
            if not is_same(own.time, first.time):
                raise InputError(
                    f"{path} is of the time {own.time}, and {paths[0]} of {first.time}. Did its forecast fail?"
                )
            if own.times != first.times and own.dim and first.dim:  # Only the chosen record is common to all.
                first = dataclasses.replace(first, times=(first.time,), dim=None, chosen=0)
                logger.warning(
                    "%s has other records than %s, so only the one at %s is used.", path, paths[0], first.time
                )
        return cls([member for members, _ in found for member in members], first, description)

    @property
    def time(self) -> Time | None:
        return self.clock.time

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(member.path for member in self.members))

    @contextlib.contextmanager
    def opened(self, member: Member, *, indexed: bool = True) -> Iterator["xr.Dataset"]:
        """Its numbers as they are stored."""
        with open_store(member.path, indexed=indexed) as dataset:
            yield dataset.isel(member.slot, missing_dims="ignore")

    @contextlib.contextmanager
    def joined(self, member: Member, state: "xr.Dataset") -> Iterator["xr.Dataset"]:
        with contextlib.ExitStack() as stack:
            grids = {path: stack.enter_context(open_store(path)) for path in dict.fromkeys(self.description.files())}
            try:
                yield self.description.joined(state, grids)
            except InputError as error:
                raise InputError(str(error) if str(member.path) in str(error) else f"{member.path}: {error}") from None

    def candidates(self) -> list[str]:
        """The floating-point and packed variables that could be fields."""
        with self.opened(self.members[0]) as state:
            stated = {*self.description.masks, *self.description.coordinates.values(), self.clock.name}
            names = [x for x in state_variables(state) if x not in stated]
            names = [
                x for x in names if state[x].dtype.kind == "f" or Packing(state[x].dtype, state[x].attrs).is_packed
            ]
            return [x for x in names if role_of(x, state[x].attrs) != "time" or state[x].ndim]

    def digests(self, member: Member, names: Collection[str]) -> dict[str, bytes]:
        with self.opened(member, indexed=False) as state:
            stored = {name: _variable(member, state, name).values for name in names}
            return {
                name: hashlib.sha1(np.ascontiguousarray(np.where(np.isnan(x), np.nan, x)).data).digest()
                for name, x in stored.items()
            }

    def differing(self) -> list[str]:
        """The candidates that are not the same in all members."""
        names = self.candidates()
        alike = self.digests(self.members[0], names)
        for member in self.members[1:]:
            own = self.digests(member, alike) if alike else {}
            alike = {name: digest for name, digest in alike.items() if own[name] == digest}
        return [name for name in names if name not in alike]

    def survey(
        self,
        names: Sequence[str],
        watch: Callable[[int, str, np.ndarray], None] | None = None,
        *,
        may_be_dry: bool = False,
    ) -> dict[str, Layout]:
        """The fields' grids, and the cells that are wet in every member. `watch` sees each member's values."""
        first = self.reference or self.members[0]
        layouts, own_masks = {}, []
        anchors: dict[str, Any] = {}
        with self.opened(first) as state, self.joined(first, state) as dataset:
            self.family = getattr(family_of(dataset), "NAME", None)
            fields = [self._field(first, state, dataset, name) for name in names]
            warn_of_idle_masks(dataset, fields)
            placed = with_places(state)
            for name, field in zip(names, fields, strict=True):
                varying = [x for x in masks_of(field) if field[x].attrs["long_name"] in state.variables]
                own_masks += [name] if varying else []
                layouts[name] = layout_of_variable(
                    dataset, field.drop_vars(masks_of(field)), marked_wet(field.drop_vars(varying))
                )
                anchors |= _anchors(placed, name, layouts[name])
        marked = {name: layout.wet for name, layout in layouts.items()}
        gaps = {name: _Gaps(name, layout) for name, layout in layouts.items()}
        for number, member in enumerate(self.members):
            with self.opened(member, indexed=False) as state:
                for name, layout in layouts.items():
                    _check_field(member, first, state, name, layout)
                _check_anchors(member, first, state, anchors)
                with self.joined(member, state) if own_masks else contextlib.nullcontext() as dataset:
                    for name in own_masks:
                        assert dataset is not None
                        marked[name] &= marked_wet(self.description.field(dataset, name).transpose(*layouts[name].dims))
                for name, layout in layouts.items():
                    raw = state[name].variable.transpose(*layout.dims).load()
                    values = gaps[name].note(member, raw)
                    if watch:
                        watch(number, name, values)
        return {
            name: dataclasses.replace(x, wet=gaps[name].settle(marked[name], may_be_dry)) for name, x in layouts.items()
        }

    def _field(self, member: Member, state: "xr.Dataset", dataset: "xr.Dataset", name: str) -> "xr.DataArray":
        if name not in state.variables:
            raise InputError(f"{member.path} has no variable {name!r}. {suggest(name, map(str, state.data_vars))}")
        if name in self.description.masks or (looks_like_mask(name) and np.isin(state[name].values, (0, 1)).all()):
            raise InputError(f"{name} is a mask, and a mask is never analysed. Leave it out of state.fields.")
        if state[name].dtype.kind not in "fiu":
            raise InputError(f"{name} does not hold real numbers, so it is no field.")
        return self.description.field(dataset, name)

    def values(self, member: Member, state: "xr.Dataset", name: str) -> np.ndarray:
        """One field, whole and with NaN for fills. `state` is the member, `opened`."""
        variable = _variable(member, state, name).transpose(*(self.layouts | self.aids)[name].dims)
        return Packing(variable.dtype, variable.attrs).unpack(variable.values)

    def packed(self, member: Member) -> np.ndarray:
        with self.opened(member, indexed=False) as state:
            return np.concatenate([self.values(member, state, name)[x.wet] for name, x in self.layouts.items()])

    def check_layouts(self) -> None:
        """That the first member has the fields of `layouts`, which may be another file's, in their shapes."""
        member = self.members[0]
        with self.opened(member, indexed=False) as state:
            for name, layout in self.layouts.items():
                sizes = dict(_variable(member, state, name).sizes)
                if sizes != dict(zip(layout.dims, layout.shape, strict=True)):
                    raise InputError(f"{member} is on another grid than the other runs: {name} has {sizes}.")

    def copy_with_fields(
        self, path: Path, target: Path, fields: Mapping[str, np.ndarray], bounds: Mapping[str, tuple[float, float]]
    ) -> None:
        """Copy a file of one member, with these wet values."""
        self.copy_with(path, target, lambda _, name: fields[name], list(fields), bounds)

    def copy_with(
        self,
        path: Path,
        target: Path,
        values: Callable[[int, str], np.ndarray],
        names: Collection[str],
        bounds: Mapping[str, tuple[float, float]],
    ) -> dict[str, int]:
        """Copy one file, with the wet `values` of its members by number. Returns how many of each field did not fit."""
        copy_store(path, target)
        clipped = dict.fromkeys(names, 0)
        own = [(number, member) for number, member in enumerate(self.members) if member.path == path]
        with open_store(path, indexed=False) as dataset:
            stored = {
                name: (dataset[name].dims, Packing(dataset[name].dtype, dataset[name].attrs), dataset[name].nbytes)
                for name in names
            }
        for name, (dims, packing, size) in stored.items():
            layout = self.layouts[name]
            for number, member in own:
                packed, misfits = packing.pack(values(number, name), bounds.get(name, UNBOUNDED))
                slot = tuple(member.slot.get(str(dim), slice(None)) for dim in dims) or ...
                order = [[dim for dim in dims if dim not in member.slot].index(dim) for dim in layout.dims]
                with changing(target, size // len(own)) as file:
                    raw = np.array(file[name][slot])
                    raw.transpose(order)[layout.wet] = packed
                    file[name][slot] = raw
                    if number == own[-1][0]:
                        refresh_attributes(file[name], packing)
                clipped[name] += misfits
        return clipped


class _Gaps:
    """Where the members of one field have no value."""

    def __init__(self, name: str, layout: Layout):
        self.name, self.dims = name, layout.dims
        # For each cell, the last member with a value and the last without, and whether that says so on purpose.
        self.having, self.lacking = (np.full(layout.shape, -1, np.int32) for _ in range(2))
        self.deliberate = np.ones(layout.shape, bool)
        self.members: list[Member] = []

    def note(self, member: Member, raw: "xr.Variable") -> np.ndarray:
        packing = Packing(raw.dtype, raw.attrs)
        values = packing.unpack(raw.values)
        absent = np.isnan(values)
        self.having[~absent], self.lacking[absent] = len(self.members), len(self.members)
        self.deliberate[absent] &= marks_dry(raw.values[absent], packing)
        self.members.append(member)
        return values

    def settle(self, marked: np.ndarray, may_be_dry: bool) -> np.ndarray:
        wet, mixed = marked & (self.lacking < 0), marked & (self.lacking >= 0) & (self.having >= 0)
        if mixed.any() and not may_be_dry:
            dry = self.deliberate[mixed].all() and mixed.sum() <= MOST_DRY * wet.sum()
            at = np.unravel_index(
                np.argmax(mixed if dry or self.deliberate[mixed].all() else mixed & ~self.deliberate), mixed.shape
            )
            place = ", ".join(f"{dim} = {i}" for dim, i in zip(self.dims, at, strict=True))
            lacking, having = self.members[self.lacking[at]], self.members[self.having[at]]
            fault = f"{lacking} has no valid value at index {place or 0}, and {having} has."
            if not dry:
                raise InputError(
                    f"The masks of {self.name} differ: {fault} Did its forecast blow up, or stop while it was writing? "
                    'If such cells are dry, set state.ignore = ["dry"] to leave them as they are.'
                )
            logger.warning(
                "%s: %s Cells that are dry in some members are left as they are in all. "
                'If that is expected, set state.ignore = ["dry"].',
                self.name,
                fault,
            )
        if not wet.any():
            raise InputError(
                f"{self.members[0].path}: {self.name} is masked everywhere. Leave it out, or check the mask: "
                "1 is water and 0 is land."
            )
        return np.asarray(wet)


def _variable(member: Member, state: "xr.Dataset", name: str) -> "xr.Variable":
    if name not in state.variables:
        raise InputError(f"{member.path} has no variable {name!r}, which the first member has.")
    return state.variables[name]


def _unpacked(variable: "xr.Variable") -> np.ndarray:
    return Packing(variable.dtype, variable.attrs).unpack(variable.values, ranged=False)


def _anchors(state: "xr.Dataset", name: str, layout: Layout) -> dict[str, Any]:
    """The coordinates that all members must share. Levels that follow the sea surface are not among them."""
    anchors = {}
    for key in {*map(str, state[name].coords), *layout.horizontal.values()} & set(map(str, state.variables)):
        variable = state.variables[key]
        role = "lon" if key == layout.horizontal.get("lon") else role_of(key, variable.attrs)
        fixed = variable.ndim == 1 or (variable.ndim and role in ("lon", "lat", "x", "y"))
        if fixed and variable.dtype.kind in "fiu":
            anchors[key] = (variable.dims, _unpacked(variable), 360 * (role == "lon"))
    return anchors


def _check_anchors(member: Member, first: Member, state: "xr.Dataset", anchors: dict[str, Any]) -> None:
    for key, (dims, points, turn) in anchors.items():
        comparable = (
            key in state.variables and set(state.variables[key].dims) == set(dims) and np.isfinite(points).any()
        )
        if comparable and not same_points(_unpacked(state.variables[key].transpose(*dims)), points, turn):
            raise InputError(f"{member} is on another grid: its {key} is not that of {first}. Is it of another region?")


def _check_field(member: Member, first: Member, state: "xr.Dataset", name: str, layout: Layout) -> None:
    variable = _variable(member, state, name)
    if (found := dict(variable.sizes)) != (wanted := dict(zip(layout.dims, layout.shape, strict=True))):
        raise InputError(f"{member} is on another grid: {name} has {found}, and in {first} it has {wanted}.")
    if (units := str(variable.attrs.get("units"))) != str(layout.attrs.get("units")):
        raise InputError(f"{member} has {name} in {units}, and {first} in {layout.attrs.get('units')}.")
