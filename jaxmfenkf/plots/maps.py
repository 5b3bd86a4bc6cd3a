"""One field as a map with land, on whatever grid it has."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmfenkf.geometry.roles import role_of, vertical_kind
from jaxmfenkf.plots.style import Limits, colour_map, plain

LAND = "#d9d2c0"
_MOST_CELLS = 700  # along one side


def label_of(variable: Any) -> str:
    units = str(variable.attrs.get("units", "1"))
    return plain(f"{variable.name} ({units})" if units != "1" else variable.name)


def horizontal_of(field: Any) -> list[str]:
    """The coordinates across and up a map, if the field has them."""
    ranked = sorted(field.coords, key=lambda name: field[name].ndim)
    roles = {role_of(name, field[name].attrs): str(name) for name in ranked if field[name].size > 1}
    return next(([roles[x], roles[y]] for x, y in (("lon", "lat"), ("x", "y")) if {x, y} <= set(roles)), [])


def top_layer(field: Any, keep: tuple[str, ...] = ()) -> tuple[Any, str]:
    """At most two dimensions besides `keep`: at the surface, and the first of any other. Also which those were."""
    spanned = {dim for name in horizontal_of(field) for dim in field[name].dims}
    own = [dim for dim in field.dims if dim not in keep and field.sizes[dim] > 1]
    picks, words = {dim: 0 for dim in field.dims if dim not in (*own, *keep)}, []
    for dim in [dim for dim in own if dim not in spanned] if spanned else own[:-2]:
        levels = [x for x in field.coords.values() if dim in x.dims and role_of(x.name, x.attrs) == "vertical"]
        levels.sort(key=lambda x: -x.ndim)
        numbers = levels[0].transpose(dim, ...).values.reshape(field.sizes[dim], -1)[:, 0] if levels else np.zeros(1)
        in_air = (
            levels
            and vertical_kind(levels[0].name, levels[0].attrs) == "pressure"
            and str(levels[0].attrs.get("units"))[0] != "d"
        )
        picks[dim] = int(np.argmax(numbers) if in_air else np.argmin(np.abs(numbers)))
        words.append(f"{levels[0].name if levels else dim} {numbers[picks[dim]]:.5g}")
    return field.isel(picks), f" at {', '.join(words)}" * bool(words)


def one_sided(lon: np.ndarray) -> np.ndarray:
    """Longitudes with the seam of the map in their widest gap."""
    known = np.unique(np.round(lon[np.isfinite(lon)] % 360, 2))
    gaps = np.diff(known, append=known[:1] + 360)
    if len(known) < 2 or gaps.max() >= 359.99 or gaps.max() <= 1.01 * (360 - np.nanmax(lon) + np.nanmin(lon)) + 0.02:
        return lon
    seam = known[np.argmax(gaps)] + gaps.max() / 2
    moved = (lon - seam) % 360 + seam
    return moved - 360 * np.round(np.nanmean(moved) / 360 - 0.01)


def draw_map(axes: Axes, field: Any, limits: Limits, colours: str) -> Any:
    """A field of two dimensions, or of one with two coordinates. What is masked shows as land."""
    names = horizontal_of(field) or [str(dim) for dim in field.dims[::-1]]
    field = field.isel(
        {dim: slice(None, None, -(-size // _MOST_CELLS ** (3 - field.ndim))) for dim, size in field.sizes.items()}
    )
    x, y = (field[name].variable.set_dims(dict(field.sizes)).values.astype(float) for name in names)
    spherical = role_of(names[0], field[names[0]].attrs) == "lon"
    x, values = one_sided(x) if spherical else x, field.values
    style = {"cmap": colour_map(colours), "vmin": limits[0], "vmax": limits[1], "rasterized": True}
    axes.set_facecolor(LAND)
    if field[names[0]].ndim == 1 and field.ndim == 2:
        axis = field.dims.index(field[names[0]].dims[0])
        order = np.argsort(np.take(x, 0, 1 - axis))
        x, y, values = (np.take(array, order, axis) for array in (x, y, values))
    if (
        field.ndim == 2
        and np.isfinite(x + y).all()
        and not (spherical and max(np.abs(np.diff(x, axis=a)).max() for a in (0, 1)) > 180)
    ):
        drawn: Any = axes.pcolormesh(x, y, values, shading="nearest", **style)
    else:
        drawn = axes.scatter(x, y, c=values, s=np.clip(2e4 / values.size, 1, 60), linewidths=0, **style)
    axes.set(xlabel=label_of(field[names[0]]), ylabel=label_of(field[names[1]]))
    if spherical and 0.4 < np.nanstd(y) / np.nanstd(x) / np.cos(np.radians(np.nanmean(y))) < 2.5:
        axes.set_aspect(1 / np.cos(np.radians(np.nanmean(y))))
    if role_of(names[1], field[names[1]].attrs) == "vertical" and field[names[1]].attrs.get("positive") == "down":
        axes.invert_yaxis()
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=4)
    return drawn
