"""Saving and loading reduced models."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.geometry.layout import Coordinate, Layout
from jaxmfenkf.geometry.ranges import Log, Logit
from jaxmfenkf.integrators import ARK4, RK4
from jaxmfenkf.io.files import ARRAY_LIMIT, check_size, check_stamp, stamp
from jaxmfenkf.io.netcdf import open_netcdf, write_netcdf
from jaxmfenkf.levels.emulator.canvas import Canvas
from jaxmfenkf.levels.emulator.model import Emulator
from jaxmfenkf.levels.emulator.network import Network
from jaxmfenkf.levels.learned import Corrected, Correction
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import AffineMap, IdentityMap, MatrixMap, SeparableMap
from jaxmfenkf.models.qg.model import QG
from jaxmfenkf.models.qg.reduced_gravity import ReducedGravityQG
from jaxmfenkf.models.quadratic import Quadratic
from jaxmfenkf.models.sqg import SQG

# A file can name these classes and no others. Their field names are part of the format.
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(Level, AffineMap, MatrixMap, SeparableMap, Quadratic, QG, Corrected, Correction, RK4, ARK4),
        *(Emulator, Canvas, Network, IdentityMap, Grid, Layout, Log, Logit, ReducedGravityQG, SQG),
    )
}


def save_level(level: Level, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a POD level, a QG grid level, a learned version of either, or an emulator, to a NetCDF file.

    Args:
        level, path: what to write, and where.
        overwrite: replace a file that is at `path` already.
    """
    import xarray as xr

    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass overwrite=True.")
    arrays: dict[str, Any] = {}

    def describe(node: Any, name: str) -> Any:
        if isinstance(node, np.generic) and not isinstance(node, np.floating):
            node = node.item()
        if eqx.is_array(node):
            arrays[name] = (tuple(f"{name}.{axis}" for axis in range(node.ndim)), np.asarray(node))
            return {"array": name}
        if isinstance(node, Fields):
            parts = {"fields": node.domain.layouts, "bounds": node.domain.bounds, "transforms": node.transforms}
            return {"named": describe(parts, name)}
        if isinstance(node, Coordinate):
            return {"coordinate": describe(tuple(node), name)}
        if isinstance(node, Mapping):
            return {"items": describe(tuple(node.items()), name)}
        if isinstance(node, tuple | list):
            return [describe(entry, f"{name}.{index}") for index, entry in enumerate(node)]
        if _CLASSES.get(type(node).__name__) is type(node):
            fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
            return {"class": type(node).__name__, "fields": {k: describe(v, f"{name}.{k}") for k, v in fields.items()}}
        if isinstance(node, int | float | str | None):
            return node
        raise InputError(
            f"{name} is a {type(node).__name__}, which holds your own code and cannot be saved. "
            'Build such a level in a function, and use it with kind = "custom".'
        )

    structure = describe(level, "level")
    write_netcdf(Path(path), xr.Dataset(arrays, attrs=stamp("level", structure)))


def load_level(path: str | Path) -> Level:
    """A level that `save_level` wrote.

    Args:
        path: of that file.
    """
    with open_netcdf(Path(path)) as dataset:
        check_stamp(Path(path), dataset.attrs, "level")
        check_size(Path(path), dataset.nbytes, ARRAY_LIMIT)

        def rebuild(node: Any) -> Any:
            if isinstance(node, list):
                return tuple(rebuild(entry) for entry in node)
            if node is dataclasses.MISSING:
                raise KeyError("a field is missing")
            if not isinstance(node, dict):
                return node
            if "array" in node:
                return dataset[node["array"]].values
            if "named" in node:
                return Fields(**rebuild(node["named"]))
            if "coordinate" in node:
                return Coordinate(*rebuild(node["coordinate"]))
            if "items" in node:
                return dict(rebuild(node["items"]))
            kind: Any = _CLASSES[node["class"]]
            module = object.__new__(kind)
            for field in dataclasses.fields(kind):
                object.__setattr__(module, field.name, rebuild(node["fields"].get(field.name, field.default)))
            return module

        return rebuild(json.loads(dataset.attrs["configuration"])).replace()
