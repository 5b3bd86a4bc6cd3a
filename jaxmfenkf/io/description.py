"""One state of a model as plain CF, from its own file, the grid files, and what the configuration says."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.geometry.attaching import first_of, fitted, masks_of, with_levels, with_mask, with_place
from jaxmfenkf.geometry.cf import with_places
from jaxmfenkf.geometry.conventions import by_conventions
from jaxmfenkf.geometry.masks import own_masks
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.geometry.vertical import Scale
from jaxmfenkf.io.families import family_of
from jaxmfenkf.io.followers import Follower
from jaxmfenkf.io.states import split_name

if TYPE_CHECKING:
    import xarray as xr

_HORIZONTAL = ("lon", "lat", "x", "y")
_VERTICAL = ("depth", "height", "pressure")


@dataclasses.dataclass(frozen=True)
class Description:
    """What a configuration says of a model's files. `followers` are its `copies` and `derived`."""

    grid: tuple[str, ...] = ()
    mask: str | list[str] | dict[str, str] | None = None
    coordinates: Mapping[str, str] = dataclasses.field(default_factory=dict)
    calendar: str | None = None
    time_levels: Mapping[str, int | str] = dataclasses.field(default_factory=dict)
    followers: Sequence[Follower] = ()

    @property
    def masks(self) -> list[str]:
        if isinstance(self.mask, dict):
            return list(self.mask.values())
        if isinstance(self.mask, str):
            return [self.mask]
        return self.mask or []

    @property
    def _in_other_files(self) -> list[str]:
        """The masks and coordinates that are named as FILE#NAME."""
        return [name for name in (*self.masks, *self.coordinates.values()) if "#" in name]

    def files(self) -> Iterator[Path]:
        yield from map(Path, self.grid)
        yield from (split_name(name)[0] for name in self._in_other_files)

    def joined(self, state: "xr.Dataset", grids: Mapping[Path, "xr.Dataset"]) -> "xr.Dataset":
        """One state, decoded, with what the grid files add to it."""
        whole = _decoded(state)
        for path, grid in grids.items():
            grid = _decoded(_first_record(grid, state))
            extra = self._named_in(path, grid)
            if str(path) in self.grid:
                extra |= {str(name): own for name, own in grid.variables.items() if name not in whole.variables}
            _check_sizes(path, extra, whole)
            axes = [
                name
                for name, own in extra.items()
                if name in grid.coords or (own.ndim == 1 and role_of(name, own.attrs) in ("x", "y", "vertical"))
            ]
            whole = whole.assign(extra).set_coords(axes).assign_attrs(grid.attrs | whole.attrs)
        return with_places(whole)

    def _named_in(self, path: Path, grid: "xr.Dataset") -> dict[str, "xr.Variable"]:
        variables = {}
        for reference in self._in_other_files:
            file, name = split_name(reference)
            if file != path:
                continue
            if name not in grid.variables:
                raise InputError(f"{path} has no variable {name!r}. {suggest(str(name), map(str, grid.variables))}")
            variables[reference] = grid.variables[name]
        return variables

    def field(self, dataset: "xr.Dataset", name: str) -> "xr.DataArray":
        """With its place, levels and masks as coordinates. `dataset` is `joined`."""
        family = family_of(dataset)
        field = by_conventions(dataset, family.plain(dataset, dataset[name]))
        field = self._with_stated_levels(dataset, self._with_stated_place(dataset, field))
        if self.mask is None and family.name is None:
            return with_mask(field, *own_masks(dataset, field, "state.mask"))
        return with_mask(field, *self._stated_masks(dataset, field))

    def check_coordinates(self, dataset: "xr.Dataset", variables: Sequence[str]) -> None:
        """A stated coordinate need not fit every field, but it must fit some variable of the members."""
        for role, name in self.coordinates.items():
            if role == "time":
                continue
            aid = self._coordinate(dataset, role)
            if any(fitted(aid, dataset[own], stagger=aid.ndim > 1) is not None for own in variables):
                continue
            if not any(name in family_of(dataset).plain(dataset, dataset[own]).coords for own in variables):
                largest = max(variables, key=lambda own: dataset[own].size)
                raise InputError(
                    f"coordinates.{role}: {aid.name} has the shape {dict(aid.sizes)}, which fits no variable. "
                    f"{largest} has {dict(dataset[largest].sizes)}. Does one of them have halos?"
                )

    def _coordinate(self, dataset: "xr.Dataset", role: str) -> "xr.DataArray":
        """In degrees, metres or pascals. An x or a y keeps its own units."""
        name = self.coordinates[role]
        aid = _named(dataset, f"coordinates.{role}", name)
        units = str(dataset.variables[name].attrs.get("units", ""))
        if role in _VERTICAL:
            aid = aid * (Scale.of(role, {"units": units}).size or 1)
            return abs(aid) if role == "depth" else aid
        if units.startswith("rad"):
            return aid * 180 / np.pi
        if units and role in ("x", "y"):
            return aid.assign_attrs(units=units)
        return aid

    def _with_stated_place(self, dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
        stated = {role: self._coordinate(dataset, role) for role in _HORIZONTAL if role in self.coordinates}
        stated = {role: aid for role, aid in stated.items() if fitted(aid, field) is not None}
        field = with_place(field, stated.pop("x", None), stated.pop("y", None), flat=True)
        replaced = [name for name, known in field.coords.items() if role_of(name, known.attrs) in stated]
        return with_place(field.drop_vars(replaced), stated.get("lon"), stated.get("lat"))

    def _with_stated_levels(self, dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
        places = [known for known in field.coords.values() if role_of(known.name, known.attrs) in _HORIZONTAL]
        horizontal_dims = len({dim for known in places for dim in known.dims}) or 2
        if field.ndim <= horizontal_dims:
            return field
        stated = {role: self._coordinate(dataset, role) for role in self.coordinates if role in _VERTICAL}
        stated = {role: aid for role, aid in stated.items() if fitted(aid, field, stagger=aid.ndim > 1) is not None}
        if not stated:
            return field
        replaced = [
            name
            for name, known in field.coords.items()
            if role_of(name, known.attrs) == "vertical" and not _numbers_the_levels(known)
        ]
        return with_levels(field.drop_vars(replaced), **stated)

    def _stated_masks(self, dataset: "xr.Dataset", field: "xr.DataArray") -> list["xr.DataArray"]:
        if isinstance(self.mask, dict):
            return [_named(dataset, "mask", mask) for name, mask in self.mask.items() if name == field.name]
        masks = [_named(dataset, "mask", name) for name in self.masks]
        with_its_dims = [mask for mask in masks if set(mask.dims) <= set(field.dims)]
        masks = with_its_dims or [mask for mask in masks if _fits(mask, field)]
        staggered = (re.fullmatch(r"([tuvf])mask\w*|\w+_(rho|[uv])", str(mask.name)) for mask in masks)
        points = {match[1] or match[2] for match in staggered if match}
        if len(points) < 2:
            return masks
        if not masks_of(field):
            raise InputError(
                f"{' and '.join(str(mask.name) for mask in masks)} both fit {field.name}, and are of different points. "
                f'Give each field its own: mask = {{ {field.name} = "{masks[0].name}" }}.'
            )
        return []


def _named(dataset: "xr.Dataset", key: str, name: str) -> "xr.DataArray":
    found = first_of(dataset, name)
    if found is None:
        raise InputError(f"{key}: there is no variable {name!r}. {suggest(name, map(str, dataset.variables))}")
    return found.rename(split_name(name)[1] or name)


def _numbers_the_levels(coordinate: "xr.DataArray") -> bool:
    return coordinate.dims == (coordinate.name,) and Scale.of(str(coordinate.name), coordinate.attrs).kind == "index"


def _first_record(grid: "xr.Dataset", state: "xr.Dataset") -> "xr.Dataset":
    """A grid file may be an output of the model, with times of its own."""
    grid = grid.drop_dims([dim for dim, size in grid.sizes.items() if size == 0])
    stacking = [dim for dim in grid.dims if dim in state.coords or role_of(dim) == "time"]
    return grid.isel({dim: 0 for dim in stacking if dim not in state.dims}, drop=True)


def _check_sizes(path: Path, variables: Mapping[str, "xr.Variable"], state: "xr.Dataset") -> None:
    for name, variable in variables.items():
        for dim, size in variable.sizes.items():
            if state.sizes.get(dim, size) != size:
                raise InputError(
                    f"{path} is of another grid: "
                    f"its {name} has {size} along {dim}, and the members have {state.sizes[dim]}."
                )


def _fits(mask: "xr.DataArray", field: "xr.DataArray") -> bool:
    if fitted(mask, field) is not None:
        return True
    return mask.ndim == 3 and field.ndim == 2 and fitted(mask[0], field) is not None


def _decoded(dataset: "xr.Dataset") -> "xr.Dataset":
    import xarray as xr

    return xr.decode_cf(
        dataset, decode_times=False, decode_timedelta=False, decode_coords=False, concat_characters=False
    )


def marked_wet(field: "xr.DataArray") -> np.ndarray:
    wet = np.ones(field.shape, bool)
    for name in masks_of(field):
        wet &= field[name].variable.set_dims(dict(field.sizes)).values
    return wet
