"""The masks that a file holds beside its fields, and which side of each a field lives on."""

import re
from typing import TYPE_CHECKING

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fills import valid

if TYPE_CHECKING:
    import xarray as xr

# The masks of a model's domain. One of clouds, ice or regions is none of these.
_OF_THE_DOMAIN = re.compile(
    r"(?P<before>[tuvf])?mask(_?(?P<after>rho|psi|[tuvcwsf]|[23]d))?|wet|lsm|"
    r"(land|sea|ocean|water|wet|dry|land_?sea|sea_?land|ls)_?(binary_)?mask|mask_(land|sea|ocean|water)"
)
_WATER = "sea|ocean|water|wet|lake|river"
_LAND = "land|dry|lsm"
# By the words for a field, where it has values. The first that fits is taken.
_REALMS = {
    "everywhere": r"\bair|wind|atmos|precip|humid|cloud|sea level pressure|\b(t2m|tas|[uv]10|msl|slp|psl|rain)\b",
    "land": r"soil|snow|leaf|vegetation|runoff|groundwater|aquifer|\b(head|lai|swe)\b",
    "water": r"\bsea|ocean|salin|salt|current|chloro|\b(ss[tsh]|[tsz]os|thetao|so|[uv]o|zeta|eta|chl|ice|psu)\b",
}


def looks_like_mask(name: object) -> bool:
    return bool(re.search(r"^[tuvf]?mask|mask$|_mask_|^wet(_|$)", str(name).lower()))


def own_masks(dataset: "xr.Dataset", field: "xr.DataArray", key: str) -> list["xr.DataArray"]:
    """The file's masks that apply to a field, each True where the field has values.

    Args:
        key: under which a user names a mask, for the message if one is ambiguous.
    """
    masks = []
    for name in map(str, dataset.variables):
        match = _OF_THE_DOMAIN.fullmatch(name.lower())
        mask = dataset[name]
        if match is None or not mask.ndim or mask.dtype.kind not in "fiub" or not set(mask.dims) <= set(field.dims):
            continue
        point = match["before"] or match["after"]
        if point not in (None, "2d", "3d", *_points_of(field)) and _has_siblings(dataset, mask):
            continue
        live = _live_side(mask, field, key)
        if live is not None:
            masks.append(mask.copy(data=live))
    return masks


def _points_of(field: "xr.DataArray") -> tuple[str, ...]:
    """What the points of a staggered grid are called on which it lies."""
    return {"u": ("u", "w"), "v": ("v", "s")}.get(str(field.name)[0].lower(), ("t", "rho", "c"))


def _has_siblings(dataset: "xr.Dataset", mask: "xr.DataArray") -> bool:
    """Whether another mask has the same dimensions, so that only their names tell whose each is."""
    others = [own for name, own in dataset.variables.items() if name != mask.name and looks_like_mask(name)]
    return any(own.dims == mask.dims for own in others)


def _live_side(mask: "xr.DataArray", field: "xr.DataArray", key: str) -> np.ndarray | None:
    """None if the field has values on both sides."""
    values = np.where(valid(np.asarray(mask.values, float)), mask.values, 0)
    marked = values > 0.5
    if np.ptp(values) == 0:
        return None
    water = _water(mask, values)
    realm = _realm(field)
    if water is not None and realm is not None:
        return {"water": water, "land": ~water, "everywhere": None}[realm]

    # A model leaves one value, or none, where it computes nothing.
    sides = [marked, ~marked] if water is None else [water, ~water]
    is_idle = [_is_idle(field, mask.copy(data=side)) for side in sides]
    if sum(is_idle) == 1:
        return sides[is_idle.index(False)]
    names_land = re.search(f"{_LAND}|ls", str(mask.name).lower())
    is_binary = np.isin(np.round(values, 2), (0, 1)).all()
    if not names_land and (water is not None or is_binary):
        return sides[0]
    raise InputError(
        f"{mask.name} is a mask, but it is not clear where {field.name} has values. "
        f"If it has them where the mask is 1, set {key} = {mask.name!r}. If it has them everywhere, set {key} = []. "
        "Otherwise give the field a standard_name."
    )


def _water(mask: "xr.DataArray", values: np.ndarray) -> np.ndarray | None:
    """Where a mask says that there is water, by CF's flags or else by its name."""
    meanings = str(mask.attrs.get("flag_meanings", "")).lower().split()
    codes = re.findall(r"-?\d+", str(mask.attrs.get("flag_values", mask.attrs.get("flag_masks", ""))))
    if len(codes) == len(meanings):
        land = [int(code) for code, meaning in zip(codes, meanings, strict=True) if re.search(_LAND, meaning)]
        if land:
            return ~np.isin(np.round(values), land)
    for words in (str(mask.attrs.get("standard_name", "")), str(mask.name).lower()):
        has_water = re.search(_WATER, words) is not None
        has_land = re.search(_LAND, words) is not None
        if has_water != has_land:
            return (values > 0.5) == has_water
    return None


def _realm(field: "xr.DataArray") -> str | None:
    words = " ".join(str(text) for text in (field.name, *map(field.attrs.get, ("standard_name", "long_name"))))
    words = words.lower().replace("_", " ")
    return next((realm for realm, pattern in _REALMS.items() if re.search(pattern, words)), None)


def _is_idle(field: "xr.DataArray", side: "xr.DataArray") -> bool:
    values = field.values[side.variable.set_dims(dict(field.sizes)).values]
    values = values[valid(values)]
    return not len(values) or bool(np.ptp(values) == 0)
