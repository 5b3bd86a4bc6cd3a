"""Raven, the hydrological model: the stores of each response unit, and the water that is on its way downstream."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

NAME = "Raven"
# The other columns are running totals, fluxes of the last step, or states that may be negative.
_WATER = re.compile(
    r"(SOIL|SNOW|SNOW_LIQ|CANOPY|CANOPY_SNOW|PONDED_WATER|DEPRESSION|WETLAND|CONVOLUTION|CONV_STOR)(\[\d+\])?|"
    r"Q(out|lat|in)|(Channel|Rivulet)Storage"
)


def recognises(dataset: xr.Dataset) -> bool:
    return dataset.attrs.get("source") == "Raven's state file"


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    return dataset.get("TimeStamp")


def fields(differing: Sequence[str]) -> list[str]:
    return [name for name in differing if _WATER.fullmatch(name)]


def bounds(dataset: xr.Dataset) -> dict[str, tuple[float, float]]:
    return dict.fromkeys(fields([str(name) for name in dataset.variables]), (0, np.inf))
