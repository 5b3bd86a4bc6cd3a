"""One state of a model as plain CF, from its own file, the grid files, and what the configuration says."""

import dataclasses
import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.geometry.attaching import MASK, first_of, fitted, with_levels, with_mask, with_place
from jaxmfenkf.geometry.cf import looks_like_mask, with_places
from jaxmfenkf.geometry.conventions import by_conventions
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.geometry.vertical import Scale
from jaxmfenkf.io.families import family_of
from jaxmfenkf.io.states import split_name

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger("jaxmfenkf")

Mask = str | list[str] | dict[str, str] | None


@dataclasses.dataclass(frozen=True)
class Description:
    """The keys `grid`, `mask` and `coordinates` of a configuration."""

    grid: tuple[str, ...] = ()
    mask: Mask = None
    coordinates: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def masks(self) -> list[str]:
        given = self.mask or []
        return list(given.values()) if isinstance(given, dict) else [given] if isinstance(given, str) else given

    def files(self) -> Iterator[Path]:
        yield from map(Path, self.grid)
        yield from (split_name(name)[0] for name in (*self.masks, *self.coordinates.values()) if "#" in name)

    def joined(self, state: "xr.Dataset", grids: Mapping[Path, "xr.Dataset"]) -> "xr.Dataset":
        """One state, decoded, with what the grid files add to it."""
        whole = _decoded(state)
        for path, grid in grids.items():
            grid = grid.drop_dims([dim for dim, size in grid.sizes.items() if size == 0])
            stacked = {
                dim
                for x in grid.variables.values()
                for dim in map(str, x.dims)
                if dim in state.coords or role_of(dim) == "time"
            }
            grid = _decoded(grid.isel({dim: 0 for dim in stacked if dim not in state.dims}, drop=True))
            named = {
                x: split_name(x)[1]
                for x in (*self.masks, *self.coordinates.values())
                if "#" in x and split_name(x)[0] == path
            }
            for own in named.values():
                if own not in grid.variables:
                    raise InputError(f"{path} has no variable {own!r}. {suggest(str(own), map(str, grid.variables))}")
            extra = {key: grid.variables[own] for key, own in named.items()}
            extra |= {
                str(x): grid.variables[x] for x in grid.variables if x not in whole.variables and str(path) in self.grid
            }
            for name, variable in extra.items():
                for dim, size in variable.sizes.items():
                    if whole.sizes.get(dim, size) != size:
                        raise InputError(
                            f"{path} is of another grid: "
                            f"its {name} has {size} along {dim}, and the members have {whole.sizes[dim]}."
                        )
            places = [
                x
                for x in extra
                if x in grid.coords or (role_of(x, extra[x].attrs) in ("x", "y", "vertical") and extra[x].ndim == 1)
            ]
            whole = whole.assign(extra).set_coords(places).assign_attrs(grid.attrs | whole.attrs)
        return with_places(whole)

    def field(self, dataset: "xr.Dataset", name: str) -> "xr.DataArray":
        """With its place, levels and masks as coordinates. `dataset` is `joined`."""
        family, field = family_of(dataset), dataset[name]
        field = self._with_stated_coordinates(
            dataset, by_conventions(dataset, family.plain(dataset, field) if family else field)
        )
        return with_mask(field, *self._stated_masks(dataset, field))

    def _named(self, dataset: "xr.Dataset", key: str, name: str) -> Any:
        if name not in dataset.variables:
            raise InputError(f"{key}: there is no variable {name!r}. {suggest(name, map(str, dataset.variables))}")
        return first_of(dataset, name).rename(split_name(name)[1] or name)  # type: ignore[union-attr]

    def _with_stated_coordinates(self, dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
        stated: dict[str, Any] = {}
        for role, name in self.coordinates.items():
            aid, units = (
                self._named(dataset, f"coordinates.{role}", name),
                dataset.variables[name].attrs.get("units", ""),
            )
            if role in ("depth", "height", "pressure"):
                aid = aid * (Scale.of(role, {"units": units}).size or 1)
                aid = abs(aid) if role == "depth" else aid
                # A field with no levels has no dimension to spare for them.
                deep = field.ndim > len(
                    {
                        dim
                        for x in field.coords.values()
                        if role_of(x.name, x.attrs) in ("lon", "lat", "x", "y")
                        for dim in x.dims
                    }
                    or {0, 1}
                )
                stated |= {role: aid} if deep and fitted(aid, field, stagger=aid.ndim > 1) is not None else {}
            elif role != "time" and fitted(aid, field) is not None:
                stated[role] = (
                    np.degrees(aid)
                    if str(units).startswith("rad")
                    else aid.assign_attrs({"units": units} if units and role in "xy" else {})
                )
        field = with_place(field, stated.pop("x", None), stated.pop("y", None), flat=True)
        field = with_place(
            field.drop_vars([x for x in field.coords if role_of(x, field[x].attrs) in stated]),
            stated.pop("lon", None),
            stated.pop("lat", None),
        )
        if stated:
            field = field.drop_vars(
                [
                    x
                    for x, own in field.coords.items()
                    if role_of(x, own.attrs) == "vertical"
                    and (own.ndim > 1 or x not in field.dims or Scale.of(str(x), own.attrs).kind != "index")
                ]
            )
        return with_levels(field, **stated)

    def _stated_masks(self, dataset: "xr.Dataset", field: "xr.DataArray") -> list[Any]:
        if isinstance(self.mask, dict):
            return [self._named(dataset, "mask", self.mask[x]) for x in {str(field.name)} & set(self.mask)]
        masks = [self._named(dataset, "mask", name) for name in self.masks]
        by_name = [x for x in masks if set(x.dims) <= set(field.dims)]
        masks = by_name or [x for x in masks if _fits(x, field)]
        points = {
            match[1] or match[2]
            for x in masks
            if (match := re.fullmatch(r"([tuvf])mask\w*|\w+_(rho|[uv])", str(x.name)))
        }
        if len(points) < 2:
            return masks
        if not masks_of(field):
            raise InputError(
                f"{' and '.join(str(x.name) for x in masks)} both fit {field.name}, and are of different points. "
                f'Give each field its own: mask = {{ {field.name} = "{masks[0].name}" }}.'
            )
        return []


def _fits(mask: "xr.DataArray", field: "xr.DataArray") -> bool:
    return fitted(mask, field) is not None or (
        mask.ndim == 3 and field.ndim == 2 and fitted(mask[0], field) is not None
    )


def _decoded(dataset: "xr.Dataset") -> "xr.Dataset":
    import xarray as xr

    return xr.decode_cf(
        dataset, decode_times=False, decode_timedelta=False, decode_coords=False, concat_characters=False
    )


def masks_of(field: "xr.DataArray") -> list[str]:
    return [str(name) for name, x in field.coords.items() if x.attrs.get("standard_name") == MASK]


def marked_wet(field: "xr.DataArray") -> np.ndarray:
    wet = np.ones(field.shape, bool)
    for name in masks_of(field):
        wet &= field[name].variable.set_dims(dict(field.sizes)).values
    return wet


def warn_of_idle_masks(dataset: "xr.Dataset", fields: list["xr.DataArray"]) -> None:
    if family_of(dataset) or any(masks_of(field) for field in fields):
        return
    for name, variable in dataset.variables.items():
        if looks_like_mask(name) and any(set(variable.dims) <= set(field.dims) for field in fields):
            logger.warning(
                "%s looks like a mask, and is not applied. To mark land with it, set state.mask = %r.", name, name
            )
            return
