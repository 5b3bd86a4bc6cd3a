"""What an offline analysis writes besides its members: `analysis.nc`, and what the next one needs to remember."""

import json
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.packing import same_points
from jaxmfenkf.io.files import check_stamp, stamp
from jaxmfenkf.io.labels import Frame, derived, described, free_name
from jaxmfenkf.io.netcdf import create_netcdf, open_netcdf, write_netcdf
from jaxmfenkf.io.packing import Packing
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.stores import open_store

ESTIMATES = {"mean": "analysis mean", "spread": "spread of the analysis", "increment": "analysis minus forecast"}


def write_fields(
    path: Path,
    domain: Domain,
    kinds: Mapping[str, str],
    packed: Callable[[str, str], np.ndarray],
    attributes: Mapping[str, Any],
) -> None:
    """For each kind and field, the wet values that `packed` gives. The first kind goes under the field's own name."""
    frame, names = Frame.of(domain.layouts, ()), {}  # type: ignore[var-annotated]
    with create_netcdf(path) as file:
        for field, layout in domain.layouts.items():
            sizes = zip(frame.dimensions[field], layout.shape, strict=True)
            file.dimensions.update({dim: size for dim, size in sizes if dim not in file.dimensions})
        for name, (dimensions, values, notes) in frame.coordinates.items():
            file.create_variable(name, dimensions, data=values).attrs.update(notes)
        for number, (kind, text) in enumerate(kinds.items()):
            for field, layout in domain.layouts.items():
                wet = packed(kind, field)
                whole = np.full(layout.shape, np.nan, wet.dtype)
                whole[layout.wet] = wet
                name = free_name(f"{field}_{kind}" if number else field, {*frame.names, *names.values()}, "field")
                notes = described(field, layout.attrs)
                if kind == "inflation":
                    notes = {"long_name": f"{field}: {text}"}
                elif number:
                    notes = derived(notes, text)
                if frame.auxiliaries[field]:
                    notes["coordinates"] = " ".join(frame.auxiliaries[field])
                file.create_variable(
                    name, frame.dimensions[field], data=whole, fillvalue=wet.dtype.type(np.nan)
                ).attrs.update(notes)
                names[f"{kind}:{field}"] = name
        file.attrs.update({**attributes, "names": json.dumps(names)})


def origin_of_inflation(path: Path, domain: Domain) -> tuple[str | float | None, str | None]:
    """The time of the analysis that wrote it, if it says, and a coordinate in which it differs from `domain`."""
    with open_netcdf(path) as stored:
        check_stamp(path, stored.attrs, "inflation")
        horizontal = {name for layout in domain.layouts.values() for name in layout.horizontal.values()}
        for name, (_, values, _) in Frame.of(domain.layouts, ()).coordinates.items():
            if name in horizontal and name in stored.variables and not same_points(stored[name].values, values, 360):
                return stored.attrs.get("analysis_time"), name
        return stored.attrs.get("analysis_time"), None


def read_inflation(path: Path, domain: Domain, local: bool) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the adaptive factor, or of each variable's; and the sums of the calibration."""
    with open_netcdf(path) as stored:
        check_stamp(path, stored.attrs, "inflation")
        names = json.loads(stored.attrs["names"])
        sums = np.asarray(stored.attrs["calibration"])
        if local != bool(names):
            raise InputError(
                f"{path} was written with another filter.adaptive. Leave state.inflation out to start anew."
            )
        if not local:
            return np.log(stored.attrs["factor"]), sums
        factors = []
        for field, layout in domain.layouts.items():
            if (key := f"inflation:{field}") in names:
                values = stored[names[key]].values
            else:
                values = np.zeros(0)
            if values.shape != layout.shape or np.isnan(values[layout.wet]).mean() > 0.2:
                raise InputError(f"{path} has no factors for {field} on these members' grid.")
            factors.append(np.nan_to_num(np.log(values[layout.wet])))  # A cell that was dry starts from 1.
    return np.concatenate(factors), sums


def write_increments(restarts: Restarts, path: Path, analysed: Path, target: Path, names: Collection[str]) -> None:
    """Analysis minus forecast, for one file, on its own dimensions and coordinates. It is 0 where nothing changed."""
    import xarray as xr

    clock = restarts.clock
    record = {clock.dim: [clock.chosen]} if clock.dim else {}
    with open_store(path) as before, open_store(analysed) as after:
        before, after = (x.isel(record, missing_dims="ignore") for x in (before, after))
        increments = {}
        for name in restarts.conventions.written(names):
            old, new = (Packing(x[name].dtype, x[name].attrs).unpack(x[name].values) for x in (before, after))
            notes = derived(described(name, before[name].attrs), "analysis minus forecast")
            increments[name.replace("/", "_")] = (before[name].dims, np.nan_to_num(new - old), notes)
        dims = {dim for own, *_ in increments.values() for dim in own}
        kept = [
            x
            for x, own in before.variables.items()
            if set(own.dims) <= dims and (x in before.coords or x == clock.name)
        ]
        places = {x: (before[x].dims, before[x].values, before[x].attrs) for x in kept if x not in increments}
    write_netcdf(target, xr.Dataset(increments, places, stamp("increment", {})), filled=False)
