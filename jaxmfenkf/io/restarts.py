"""An ensemble in a model's own files, and copies of them with other values."""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import logging
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.geometry.attaching import masks_of
from jaxmfenkf.geometry.cf import layout_of_variable, state_variables, with_places
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.masks import looks_like_mask
from jaxmfenkf.geometry.packing import same_points
from jaxmfenkf.geometry.ranges import UNBOUNDED
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.description import Description, marked_wet
from jaxmfenkf.io.families import Family, family_of
from jaxmfenkf.io.files import paths_matching
from jaxmfenkf.io.followers import Follower, following, leading
from jaxmfenkf.io.packing import MOST_DRY, Packing, marks_dry
from jaxmfenkf.io.records import Clock, Member, members_in
from jaxmfenkf.io.stores import continuations, copy_store, is_zarr, open_store
from jaxmfenkf.io.time import Time, is_same
from jaxmfenkf.io.variables import Stored

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger("jaxmfenkf")


def matching_files(pattern: str, key: str) -> list[Path]:
    """In natural order, so that member 10 follows member 9."""
    paths = [path for path in paths_matching(pattern) if not path.is_dir() or is_zarr(path)]
    further = {own for path in paths for own in continuations(path)}
    paths = sorted(set(paths) - further, key=lambda path: re.sub(r"\d+", lambda match: match[0].zfill(20), str(path)))
    if not paths:
        raise InputError(f"{key} = {pattern!r} matches no file. Give a file, or a pattern such as members/*.nc.")
    if (absent := _gap_in_count(paths)) is not None:
        logger.warning(
            "%s = %r: number %d is missing from the files' count. Did that member fail?", key, pattern, absent
        )
    return paths


def _gap_in_count(paths: Sequence[Path]) -> int | None:
    """If one number in the files' names counts them, the first that it skips."""
    columns = zip(*(re.findall(r"\d+", str(path)) for path in paths), strict=False)
    counting = [set(map(int, column)) for column in columns if len(set(column)) > 1]
    if len(counting) != 1:
        return None
    whole = range(min(counting[0]), max(counting[0]) + 1)
    if not len(paths) < len(whole) <= 1.5 * len(paths):
        return None
    return min(set(whole) - counting[0])


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What a model expects of its restarts, by its family and by the configuration.

    Attributes:
        variables: all that a restart has.
        followers: the preferred ones first.
    """

    family: Family
    variables: Collection[str]
    followers: Sequence[Follower]
    bounds: Mapping[str, tuple[float, float]]

    def default_fields(self, differing: Sequence[str]) -> list[str]:
        """Of the variables that differ between the members, those that are analysed if the user names none."""
        return leading(self.followers, self.family.fields(differing), self.variables)

    def following(self, fields: Collection[str]) -> list[Follower]:
        return following(self.followers, fields, self.variables)

    def written(self, fields: Collection[str]) -> list[str]:
        """The variables that an analysis of these fields changes."""
        return [*fields, *(follower.name for follower in self.following(fields))]

    def bounds_of(
        self, fields: Collection[str], stated: Mapping[str, Sequence[float]]
    ) -> dict[str, tuple[float, float]]:
        """The stated ones, and the family's for the other fields."""
        own = {name: pair for name, pair in self.bounds.items() if name in fields}
        return own | {name: (low, high) for name, (low, high) in stated.items()}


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
        found = [members_in(path, time, len(paths) == 1, description) for path in paths]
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

    @functools.cached_property
    def conventions(self) -> Conventions:
        with self.opened(self.members[0], indexed=False) as state:
            family = family_of(state)
            variables = set(map(str, state.variables))
            for follower in self.description.followers:
                for name in {follower.name, *follower.sources} - variables:
                    raise InputError(
                        f"state.copies or state.derived names {name!r}, which {self.files[0]} does not have. "
                        + suggest(name, variables)
                    )
            followers = [*self.description.followers, *family.followers(state)]
            return Conventions(family, variables, followers, family.bounds(state))

    def advice(self, fields: Collection[str]) -> Sequence[str]:
        """What the user must do in the model, for an analysis of these fields to reach it."""
        with self.opened(self.members[0], indexed=False) as state:
            return self.conventions.family.advice(state, fields)

    def candidates(self) -> list[str]:
        """The floating-point and packed variables that could be fields."""
        stated = {*self.description.masks, *self.description.coordinates.values(), self.clock.name}
        names = []
        with self.opened(self.members[0]) as state:
            for name in state_variables(state):
                variable = state.variables[name]
                is_real = variable.dtype.kind == "f" or Packing(variable.dtype, variable.attrs).is_packed
                is_a_clock = role_of(name, variable.attrs) == "time" and not variable.ndim
                if is_real and not is_a_clock and name not in stated:
                    names.append(name)
        return names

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
        layouts = {}
        with_own_masks = []
        anchors: dict[str, _Anchor] = {}
        with self.opened(first) as state, self.joined(first, state) as dataset:
            self.family = family_of(dataset).name
            fields = {name: self._field(first, state, dataset, name) for name in names}
            self.description.check_coordinates(dataset, [*names, *state_variables(state)])
            units = {name: str(state.variables[name].attrs.get("units")) for name in names}
            placed = with_places(state)
            for name, field in fields.items():
                varying = [mask for mask in masks_of(field) if field[mask].attrs["long_name"] in state.variables]
                if varying:
                    with_own_masks.append(name)
                wet = marked_wet(field.drop_vars(varying))
                layouts[name] = layout_of_variable(dataset, field.drop_vars(masks_of(field)), wet)
                anchors |= _anchors(placed, name, layouts[name])

        marked = {name: layout.wet for name, layout in layouts.items()}
        gaps = {name: _Gaps(name, layout) for name, layout in layouts.items()}
        for number, member in enumerate(self.members):
            with self.opened(member, indexed=False) as state:
                for name, layout in layouts.items():
                    _check_field(member, first, state, name, layout, units[name])
                _check_anchors(member, first, state, anchors)
                if with_own_masks:
                    with self.joined(member, state) as dataset:
                        for name in with_own_masks:
                            field = self.description.field(dataset, name)
                            marked[name] &= marked_wet(field.transpose(*layouts[name].dims))
                for name, layout in layouts.items():
                    values = gaps[name].note(member, state.variables[name].transpose(*layout.dims).load())
                    if watch:
                        watch(number, name, values)
        return {
            name: dataclasses.replace(layout, wet=gaps[name].settle(marked[name], may_be_dry))
            for name, layout in layouts.items()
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
        clipped: collections.Counter[str] = collections.Counter()
        for number, member in enumerate(self.members):
            if member.path == path:
                analysed = functools.partial(values, number)
                clipped.update(self._write_member(member, target, analysed, names, bounds))
        return dict(clipped)

    def _write_member(
        self,
        member: Member,
        target: Path,
        values: Callable[[str], np.ndarray],
        names: Collection[str],
        bounds: Mapping[str, tuple[float, float]],
    ) -> dict[str, int]:
        copy = member._replace(path=target)
        mended = self.conventions.family.mended
        clipped = {}
        stored = Stored.all_of(copy, names)
        for name, variable in stored.items():
            layout = self.layouts[name]
            clipped[name] = variable.write(values(name), layout.wet, layout.dims, bounds.get(name, UNBOUNDED))
        if mended is not None:
            with self.opened(member) as state, self.joined(member, state) as dataset:
                for name, variable in stored.items():
                    variable.replace(mended(dataset, name, variable.read()))
        for follower in self.conventions.following(names):
            self._follow(follower, member, copy)
        return clipped

    def _follow(self, follower: Follower, forecast: Member, analysis: Member) -> None:
        def fields_of(member: Member) -> dict[str, np.ndarray]:
            with self.opened(member, indexed=False) as state:
                names = (follower.name, *follower.sources)
                return {name: _unpacked(state.variables[name]).astype(float) for name in names}

        before = fields_of(forecast)
        increment = follower.increment(before, fields_of(analysis))
        variable = Stored.all_of(analysis, [follower.name])[follower.name]
        variable.replace(before[follower.name] + increment)


class _Gaps:
    """Where the members of one field have no value."""

    def __init__(self, name: str, layout: Layout):
        self.name = name
        self.dims = layout.dims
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
        wet = marked & (self.lacking < 0)
        mixed = marked & (self.lacking >= 0) & (self.having >= 0)
        if mixed.any() and not may_be_dry:
            self._report(mixed, wet)
        if not wet.any():
            raise InputError(
                f"{self.members[0].path}: {self.name} is masked everywhere. Leave it out, or check the mask: "
                "1 is water and 0 is land."
            )
        return np.asarray(wet)

    def _report(self, mixed: np.ndarray, wet: np.ndarray) -> None:
        """Of the cells that have a value in only some members. A few that are marked as dry are no fault."""
        accidental = mixed & ~self.deliberate
        at = np.unravel_index(np.argmax(accidental if accidental.any() else mixed), mixed.shape)
        place = ", ".join(f"{dim} = {index}" for dim, index in zip(self.dims, at, strict=True))
        lacking = self.members[self.lacking[at]]
        having = self.members[self.having[at]]
        fault = f"{lacking} has no valid value at index {place or 0}, and {having} has."
        if accidental.any() or mixed.sum() > MOST_DRY * wet.sum():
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


def _variable(member: Member, state: "xr.Dataset", name: str) -> "xr.Variable":
    if name not in state.variables:
        raise InputError(f"{member.path} has no variable {name!r}, which the first member has.")
    return state.variables[name]


def _unpacked(variable: "xr.Variable") -> np.ndarray:
    return Packing(variable.dtype, variable.attrs).unpack(variable.values, ranged=False)


class _Anchor(NamedTuple):
    """A coordinate that all members must share. `period` is 360 for a longitude, and otherwise 0."""

    dims: tuple[Hashable, ...]
    points: np.ndarray
    period: float


def _anchors(state: "xr.Dataset", name: str, layout: Layout) -> dict[str, _Anchor]:
    """Levels that follow the sea surface are not among them."""
    anchors = {}
    for key in {*map(str, state[name].coords), *layout.horizontal.values()} & set(map(str, state.variables)):
        variable = state.variables[key]
        role = role_of(key, variable.attrs)
        if key == layout.horizontal.get("lon"):
            role = "lon"
        is_fixed = variable.ndim == 1 or (variable.ndim > 1 and role in ("lon", "lat", "x", "y"))
        if is_fixed and variable.dtype.kind in "fiu":
            anchors[key] = _Anchor(variable.dims, _unpacked(variable), 360 if role == "lon" else 0)
    return anchors


def _check_anchors(member: Member, first: Member, state: "xr.Dataset", anchors: Mapping[str, _Anchor]) -> None:
    for key, (dims, points, period) in anchors.items():
        if key not in state.variables or set(state.variables[key].dims) != set(dims) or not np.isfinite(points).any():
            continue
        if not same_points(_unpacked(state.variables[key].transpose(*dims)), points, period):
            raise InputError(f"{member} is on another grid: its {key} is not that of {first}. Is it of another region?")


def _check_field(member: Member, first: Member, state: "xr.Dataset", name: str, layout: Layout, units: str) -> None:
    variable = _variable(member, state, name)
    wanted = dict(zip(layout.dims, layout.shape, strict=True))
    if dict(variable.sizes) != wanted:
        raise InputError(
            f"{member} is on another grid: {name} has {dict(variable.sizes)}, and in {first} it has {wanted}."
        )
    if str(variable.attrs.get("units")) != units:
        raise InputError(f"{member} has {name} in {variable.attrs.get('units')}, and {first} in {units}.")
