"""One module for each family of models, which turns its files into plain CF. docs/adding-a-family.md has the rules."""

import functools
import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


@functools.cache
def _families() -> list[Any]:
    return [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]


def family_of(dataset: "xr.Dataset") -> Any:
    """The module that recognises it, or None."""
    return next((family for family in _families() if family.recognises(dataset)), None)
