"""Depths, heights and pressures, in any unit and with either sign, made alike."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.roles import vertical_kind

# Good enough to say which levels are near each other. Observations are placed more exactly.
_SEA_LEVEL_PRESSURE = 101325.0
_SCALE_HEIGHT = 7400.0
_WATER_PER_PASCAL = 0.9926e-4


class Scale(NamedTuple):
    """What a vertical coordinate measures.

    Attributes:
        kind: "depth", "height", "air pressure", "water pressure", or "index" for sigma layers and numbered levels.
        size: of its unit, in metres or pascals; None if it states none.
    """

    kind: str
    size: float | None

    @classmethod
    def of(cls, name: str, attributes: Mapping[str, Any]) -> "Scale":
        kind = vertical_kind(name, attributes)
        units = str(attributes.get("units", ""))
        if kind != "pressure":
            return cls(kind, size_in(units, "m"))
        in_water = units[:1] == "d" or "sea_water" in str(attributes.get("standard_name"))
        return cls("water pressure" if in_water else "air pressure", size_in(units, "Pa"))

    def converted(self, values: Any, target: "Scale") -> Any:
        """`values` on the `target` scale, or None if the two cannot be compared."""
        if self.kind == target.kind:
            return values * (self.size / target.size if self.size and target.size else 1)
        kinds = {self.kind, target.kind}
        if "index" in kinds or ("air pressure" in kinds and "height" not in kinds):
            return None
        return target._from_height(self._as_height(values * (self.size or 1))) / (target.size or 1)

    def _as_height(self, values: Any) -> Any:
        if self.kind == "air pressure":
            return -_SCALE_HEIGHT * np.log(np.maximum(values, 1e-9) / _SEA_LEVEL_PRESSURE)
        return values * self._height_of_unit

    def _from_height(self, heights: Any) -> Any:
        if self.kind == "air pressure":
            return _SEA_LEVEL_PRESSURE * np.exp(-heights / _SCALE_HEIGHT)
        return heights / self._height_of_unit

    @property
    def _height_of_unit(self) -> float:
        return {"height": 1.0, "depth": -1.0, "water pressure": -_WATER_PER_PASCAL}[self.kind]


def common_scale(scales: Sequence[Scale]) -> Scale:
    """The first, but in metres if lengths come in several units."""
    if not scales:
        return Scale("index", None)
    lengths = {scale.size for scale in scales if scale.kind in ("depth", "height") and scale.size}
    if len(lengths) > 1 and scales[0].kind in ("depth", "height"):
        return scales[0]._replace(size=1.0)
    return scales[0]
