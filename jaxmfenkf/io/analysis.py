"""What an offline analysis writes besides its members: `analysis.nc`, and what the next one needs to remember."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.atlas import Atlas
from jaxmfenkf.io.files import check_stamp
from jaxmfenkf.io.labels import Frame, derived, described, free_name
from jaxmfenkf.io.netcdf import open_netcdf

ESTIMATES = {"mean": "analysis mean", "spread": "spread of the analysis", "increment": "analysis minus forecast"}
_OUTPUTS = ("members", "level-*", "analysis.nc", "analysis.png", "observations.nc", "observations.png", "inflation.nc")


def outputs_in(folder: Path) -> list[Path]:
    return [path for pattern in _OUTPUTS for path in sorted(folder.glob(pattern))]


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A hidden folder whose content moves into `folder` if the block succeeds.

    The old `members` goes first and the new one comes last, so that whenever it is there, all else belongs to it.
    """
    for leftover in folder.glob(".partial-*"):
        shutil.rmtree(leftover, ignore_errors=True)
    (stage := folder / f".partial-{uuid.uuid4().hex[:8]}").mkdir()
    try:
        yield stage
        (replaced := stage / ".replaced").mkdir()
        for path in outputs_in(folder):
            os.rename(path, replaced / path.name)
        for path in reversed(outputs_in(stage)):
            os.rename(path, folder / path.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def write_fields(
    path: Path,
    atlas: Atlas,
    kinds: Mapping[str, str],
    packed: Callable[[str, str], np.ndarray],
    attributes: Mapping[str, Any],
) -> None:
    """For each kind and field, the wet values that `packed` gives. The first kind goes under the field's own name."""
    import h5netcdf

    frame, names = Frame.of(atlas.layouts, ()), {}  # type: ignore[var-annotated]
    with h5netcdf.File(path, "w") as file:
        for field, layout in atlas.layouts.items():
            sizes = zip(frame.dimensions[field], layout.shape, strict=True)
            file.dimensions.update({dim: size for dim, size in sizes if dim not in file.dimensions})
        for name, (dimensions, values, notes) in frame.coordinates.items():
            file.create_variable(name, dimensions, data=values).attrs.update(notes)
        for number, (kind, text) in enumerate(kinds.items()):
            for field, layout in atlas.layouts.items():
                wet = packed(kind, field)
                whole = np.full(layout.shape, np.nan, wet.dtype)
                whole[layout.wet] = wet
                name = free_name(f"{field}_{kind}" if number else field, {*frame.names, *names.values()}, "field")
                notes = described(field, layout.attrs)
                notes = (
                    {"long_name": f"{field}: {text}"}
                    if kind == "inflation"
                    else derived(notes, text)
                    if number
                    else notes
                )
                notes |= {"coordinates": " ".join(frame.auxiliaries[field])} if frame.auxiliaries[field] else {}
                file.create_variable(
                    name, frame.dimensions[field], data=whole, fillvalue=wet.dtype.type(np.nan)
                ).attrs.update(notes)
                names[f"{kind}:{field}"] = name
        file.attrs.update({**attributes, "names": json.dumps(names)})


def read_inflation(path: Path, atlas: Atlas, local: bool) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the adaptive factor, or of each variable's; and the sums of the calibration."""
    with open_netcdf(path) as stored:
        check_stamp(path, stored.attrs, "inflation")
        names, sums = json.loads(stored.attrs["names"]), np.asarray(stored.attrs["calibration"])
        if local != bool(names):
            raise InputError(
                f"{path} was written with another filter.adaptive. Leave state.inflation out to start anew."
            )
        if not local:
            return np.log(stored.attrs["factor"]), sums
        factors = []
        for field, layout in atlas.layouts.items():
            values = stored[names[key]].values if (key := f"inflation:{field}") in names else np.zeros(0)
            if values.shape != layout.shape or np.isnan(values[layout.wet]).any():
                raise InputError(f"{path} has no factors for {field} on these members' grid.")
            factors.append(np.log(values[layout.wet]))
    return np.concatenate(factors), sums
