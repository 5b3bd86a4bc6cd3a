"""One module for each family of models, which turns its files into plain CF. docs/adding-a-family.md has the rules."""

import dataclasses
import functools
import importlib
import pkgutil
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmfenkf.io.followers import Follower

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True)
class Family:
    """A family's module, with defaults for the functions that it leaves out.

    Each `dataset` is a restart file. For `plain` and `mended` it is one state, joined with the grid files.

    Attributes:
        recognises: whether a file is of this family, from its dimensions and names alone.
        plain: a field with its place, levels and mask as coordinates.
        clock: the variable that has the time, or None to leave that to general CF.
        dimensions: new names for each variable's dimensions, where the file has none.
        time_levels: for each dimension of time levels, the index of the current one.
        fields: those that are analysed by default, from all that differ between the members.
        bounds: the range of the fields that the model cannot take otherwise.
        followers: the variables that change with an analysed field, the preferred ones first.
        mended: an analysed field's values, made such that the model accepts them.
        advice: what the user must do in the model, for these fields to reach it.
    """

    name: str | None = None
    recognises: Callable[["xr.Dataset"], bool] = lambda dataset: False
    plain: Callable[["xr.Dataset", "xr.DataArray"], "xr.DataArray"] = lambda dataset, field: field
    clock: Callable[["xr.Dataset"], "xr.DataArray | None"] = lambda dataset: None
    dimensions: Callable[["xr.Dataset"], Mapping[str, Sequence[str]]] = lambda dataset: {}
    time_levels: Callable[["xr.Dataset"], Mapping[str, int]] = lambda dataset: {}
    fields: Callable[[Sequence[str]], list[str]] = list
    bounds: Callable[["xr.Dataset"], Mapping[str, tuple[float, float]]] = lambda dataset: {}
    followers: Callable[["xr.Dataset"], Sequence[Follower]] = lambda dataset: []
    mended: Callable[["xr.Dataset", str, np.ndarray], np.ndarray] | None = None
    advice: Callable[["xr.Dataset", Collection[str]], Sequence[str]] = lambda dataset, fields: []


@functools.cache
def _families() -> list[Family]:
    hooks = [field.name for field in dataclasses.fields(Family)]
    families = []
    for found in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{found.name}")
        families.append(Family(module.NAME, **{name: own for name, own in vars(module).items() if name in hooks}))
    return families


def family_of(dataset: "xr.Dataset") -> Family:
    """The one that recognises it. Otherwise it is plain CF, a family with no name."""
    return next((family for family in _families() if family.recognises(dataset)), Family())
