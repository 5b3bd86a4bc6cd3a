"""What CF and UGRID say of a variable in other variables, worked out and attached to it."""

import contextlib
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.attaching import ANGLE, Aid, as_component, first_of, fitted, with_levels, with_place
from jaxmfenkf.geometry.projections import ROTATED, transformer
from jaxmfenkf.geometry.roles import role_of

if TYPE_CHECKING:
    import xarray as xr

# cf-xarray names its result after its terms' standard names, which few files give.
_TERM_NAMES = {
    "eta": "sea_surface_height_above_geoid",
    "depth": "sea_floor_depth_below_geoid",
    "zlev": "altitude",
    "orog": "surface_altitude",
    "ztop": "altitude_at_top_of_atmosphere_model",
}
_VELOCITY = re.compile(
    r"(?i)(?P<before>(.*/)?(|ss|water_|vel_?|wind_?))(?P<letter>[uv])(?P<after>|[ao]s?|10|bar|_?(vel|cur|wind|ice)\w*)"
)


def by_conventions(dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
    """With its mesh's positions, degrees for radians, true places for a rotated pole's, and levels for sigma's."""
    for step in (_on_mesh, _in_degrees, _mapped, _on_parametric_levels, _paired):
        field = step(dataset, field)
    return field


def mesh_descriptions(dataset: "xr.Dataset") -> set[str]:
    """The variables that a UGRID topology names."""
    topologies = [x.attrs for x in dataset.variables.values() if x.attrs.get("cf_role") == "mesh_topology"]
    listed = [
        str(x) for notes in topologies for key, x in notes.items() if key.endswith(("_coordinates", "_connectivity"))
    ]
    return set(" ".join(listed).split())


def _on_mesh(dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
    mesh = str(field.attrs.get("mesh"))
    location = field.attrs.get("location")
    if mesh not in dataset.variables or location not in ("node", "edge", "face"):
        return field
    topology = dataset.variables[mesh].attrs
    own = [name for name in str(topology.get(f"{location}_coordinates")).split() if name in dataset.variables]
    names = own or [name for name in str(topology.get("node_coordinates")).split() if name in dataset.variables]
    roles = {role_of(name, dataset.variables[name].attrs): name for name in names}
    flat = not {"lon", "lat"} <= set(roles)
    names = [roles.get("x"), roles.get("y")] if flat else [roles["lon"], roles["lat"]]  # type: ignore[list-item]
    if not all(names):
        names = (own or str(topology.get("node_coordinates")).split())[:2]
    places: list[Any] = [first_of(dataset, name) for name in names]
    if len(places) < 2 or any(x is None for x in places):
        return field
    units = dataset.variables[names[0]].attrs.get("units", "")
    places = [np.degrees(x) if str(units).startswith("rad") else x for x in places]
    if not own:
        connections = str(topology.get(f"{location}_node_connectivity"))
        if connections not in dataset.variables:
            return field
        places = [
            _centres(x, dataset[connections], field, turn)
            for x, turn in zip(places, (0 if flat else 360, 0), strict=True)
        ]
    return with_place(field, *(x.assign_attrs({"units": units} if units else {}) for x in places), flat=flat)


def _centres(nodes: "xr.DataArray", connections: "xr.DataArray", field: "xr.DataArray", turn: float) -> "xr.DataArray":
    import xarray as xr

    dim = next(dim for dim in connections.dims if dim in field.dims)
    table = np.asarray(connections.transpose(dim, ...).values, float) - connections.attrs.get("start_index", 0)
    present = (table >= 0) & (table < len(nodes))
    corners = np.where(present, nodes.values[np.where(present, table, 0).astype(int)], np.nan)
    if turn:
        corners -= turn * np.round((corners - corners[:, :1]) / turn)
    return xr.DataArray(np.nanmean(corners, axis=1), dims=[dim], name=f"{nodes.name}_of_{dim}")


def _in_degrees(dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
    for name, known in field.coords.items():
        role = role_of(name, known.attrs)
        if role in ("lon", "lat") and str(known.attrs.get("units")).lower().startswith("rad"):
            notes = known.attrs | {"units": "degrees_east" if role == "lon" else "degrees_north"}
            field = field.assign_coords({name: (known.dims, np.degrees(known.values.astype(float)), notes)})
    return field


def _mapped(dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
    import xarray as xr

    stated = str(field.attrs.get("grid_mapping", field.encoding.get("grid_mapping"))).partition(":")[0].strip()
    if stated not in dataset.variables:
        return field
    projection = dict(dataset.variables[stated].attrs)
    if projection.get("grid_mapping_name") == "latitude_longitude":
        return field
    roles = {role_of(name, x.attrs): name for name, x in field.coords.items()}
    if projection.get("grid_mapping_name") == ROTATED and {"x", "y"} <= set(roles) and not {"lon", "lat"} <= set(roles):
        y, x = xr.broadcast(field[roles["y"]], field[roles["x"]])
        found = transformer(projection).transform(x.values.astype(float), y.values.astype(float), direction="INVERSE")
        names = ("true_longitude", "true_latitude")
        field = with_place(
            field, *(xr.DataArray(z, dims=x.dims, name=name) for z, name in zip(found, names, strict=True))
        )
    field = field.copy(deep=False)
    field.encoding["projection"] = projection
    return field


def _on_parametric_levels(dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
    for name, known in field.coords.items():
        terms = dict(
            re.findall(
                r"(\w+)\s*:\s*([^\s:]+)", str(known.attrs.get("formula_terms", known.encoding.get("formula_terms", "")))
            )
        )
        if terms and known.ndim and set(terms.values()) <= set(dataset.variables):
            kind = str(known.attrs.get("standard_name"))
            level = str(name) if name in field.dims else str(known.dims[0])
            with contextlib.suppress(KeyError, NotImplementedError):  # A formula that CF does not have, or half of one.
                levels = parametric_levels(dataset, kind, terms, level)
                if (own := fitted(levels.transpose(level, ...), field, stagger=True)) is not None:
                    levels = own
                    in_air = re.search(r"atmosphere_(ln_pressure|sigma|hybrid_sigma)", kind)
                    return with_levels(field, **{"pressure" if in_air else "z": levels})
    return field


def parametric_levels(dataset: "xr.Dataset", kind: str, terms: dict[str, str], level: str) -> "xr.DataArray":
    """Heights in metres or pressures in pascals, by a formula of CF's appendix D, along the dimension `level`."""
    import cf_xarray  # noqa: F401
    import xarray as xr

    variables = {}
    for term, name in terms.items():
        values: Any = first_of(dataset, name)
        values = values.isel(
            {dim: 0 for dim in values.dims if role_of(dim) in ("time", "member") or dim in ("two", "three")}
        )
        units = dataset.variables[name].attrs.get("units")
        values = values * (size_in(units, "Pa") or size_in(units, "m") or 1)
        values = values.fillna(0) if term == "eta" else values  # The sea surface has no value on land.
        variables[f"term_{term}"] = values.assign_attrs(standard_name=_TERM_NAMES.get(term, term))
    size = dataset.sizes[level]
    notes = {"standard_name": kind, "axis": "Z", "formula_terms": " ".join(f"{term}: term_{term}" for term in terms)}
    small = xr.Dataset(variables, {level: (level, np.arange(size), notes), "k": (level, np.arange(1, size + 1))})
    small.cf.decode_vertical_coords(outnames={level: "levels"})
    return xr.DataArray(small["levels"].variable.to_base_variable(), name="levels").drop_attrs()


def _paired(dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
    """Components along the grid's axes have standard names that differ by an x and a y, or names such as u and v."""
    if "component" in field.attrs:
        return field
    standard = str(field.attrs.get("standard_name"))
    match = re.search(r"(?<![a-z])[xy](?=_)|(?<=grid_)(east|north)(?=ward)", standard)
    if match is None:
        return _paired_by_name(dataset, field)
    swapped = {"x": "y", "y": "x", "east": "north", "north": "east"}[match[0]]
    wanted = standard[: match.start()] + swapped + standard[match.end() :]
    others = [str(name) for name, own in dataset.variables.items() if own.attrs.get("standard_name") == wanted]
    others.sort(key=lambda name: (dataset.variables[name].ndim != field.ndim, name[1:] != str(field.name)[1:]))
    axis = "x" if match[0] in ("x", "east") else "y"
    return as_component(field, axis, next(iter(others), ""), _stated_angle(dataset))


def _paired_by_name(dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray":
    """A model's own velocities lie along its grid, unless their description says that they are east and north."""
    match = _VELOCITY.fullmatch(str(field.name))
    words = f"{field.attrs.get('standard_name')} {field.attrs.get('long_name')}".lower()
    if match is None or re.search(r"east|north|zonal|meridional", words):
        return field
    other = match["before"] + match["letter"].translate(str.maketrans("uvUV", "vuVU")) + match["after"]
    axis = "x" if match["letter"] in "uU" else "y"
    return as_component(field, axis, other, _stated_angle(dataset))


def _stated_angle(dataset: "xr.Dataset") -> Aid:
    for name, variable in dataset.variables.items():
        if variable.attrs.get("standard_name") == ANGLE and (angle := first_of(dataset, str(name))) is not None:
            return angle * (size_in(variable.attrs.get("units"), "radian") or 1)
    return None
