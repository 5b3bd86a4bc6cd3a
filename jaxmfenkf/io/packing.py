"""How a variable's numbers are stored: its scale and offset, its fill values and its valid range."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmfenkf.core.fills import valid

Range = tuple[float, float]

# A member with more fill values than this share of its wet cells has failed, and is not merely dry there.
MOST_DRY = 0.2
_UNBOUNDED = (-np.inf, np.inf)
# What the library leaves where nothing was written, if a variable declares no fill value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_UNWRITTEN = 9.96921e36
_OTHER_FILLS = re.compile(r"(?i)f?missing_?values?|fill_?values?|no_?data(_?value)?")
# What models write in dry cells without declaring it.
_SENTINELS = np.array([1e20, 1e30, 1e35, 1e36, 1e37], np.float32)


def _numbers(attributes: Mapping[str, Any], name: str) -> list[Any]:
    """An attribute's, in their own type. Some files write them as text."""
    entries = np.atleast_1d(attributes.get(name, []))
    if entries.dtype.kind in "fiu":
        return list(entries)
    try:
        return list(np.array(re.split(r"[\s,;]+", str(entries[0]).strip()), float))
    except ValueError:
        return []


def _first(attributes: Mapping[str, Any], name: str, default: float) -> Any:
    return next(iter(_numbers(attributes, name)), default)


class Packing:
    """From a variable's type and attributes.

    Attributes:
        stored, dtype: the type in the file, and the type that is meant. They differ if that is unsigned.
        fills, low, high: in packed numbers of the type that is meant.
    """

    def __init__(self, dtype: np.dtype, attributes: Mapping[str, Any]):
        self.stored = np.dtype(dtype).newbyteorder("=")
        self.dtype = self.stored
        if self._is_unsigned(attributes):
            self.dtype = np.dtype(f"u{self.stored.itemsize}")
        self.scale = float(_first(attributes, "scale_factor", 1))
        self.offset = float(_first(attributes, "add_offset", 0))
        self.is_packed = (self.scale, self.offset) != (1, 0)

        fills = _numbers(attributes, "_FillValue")
        if not fills and self.dtype.str[1:] in _DEFAULT_FILLS:
            fills = [_DEFAULT_FILLS[self.dtype.str[1:]]]
        for name in filter(_OTHER_FILLS.fullmatch, attributes):
            fills += _numbers(attributes, name)
        self.fills = [self._as_meant(fill) for fill in fills]
        self.low, self.high = self._valid_range(attributes)

    @property
    def _is_float(self) -> bool:
        return self.dtype.kind == "f"

    def _is_unsigned(self, attributes: Mapping[str, Any]) -> bool:
        if self.stored.kind != "i":
            return False
        if str(attributes.get("_Unsigned")).lower() == "true":
            return True
        # The older way to mark unsigned bytes is a valid range that signed ones cannot reach.
        tops = [*_numbers(attributes, "valid_range")[1:2], *_numbers(attributes, "valid_max"), 0]
        top = np.asarray(tops[0])
        return bool(self.stored == np.int8 and top.dtype.kind in "iu" and 127 < top <= 255)

    def _valid_range(self, attributes: Mapping[str, Any]) -> Range:
        limits = _numbers(attributes, "valid_range")[:2]
        if len(limits) < 2:
            limits = [_first(attributes, "valid_min", -np.inf), _first(attributes, "valid_max", np.inf)]
        # CF has the range in packed numbers. A packed integer's range in floats is meant as unpacked.
        finite = [limit for limit in limits if np.isfinite(limit)]
        if self.is_packed and not self._is_float and finite and np.asarray(finite[0]).dtype.kind == "f":
            limits = list(np.rint(sorted((np.array(limits, float) - self.offset) / self.scale)))
        low, high = map(self._as_meant, limits)
        return _UNBOUNDED if low >= high else (low, high)

    def _as_meant(self, number: Any) -> Any:
        if self._is_float:
            fits = abs(number) <= np.finfo(self.dtype).max
            return self.dtype.type(number) if fits else number
        if self.dtype != self.stored and -np.inf < number < 0:
            return float(number) + 256**self.dtype.itemsize
        return float(number)

    def unpack(self, raw: np.ndarray, *, ranged: bool = True) -> np.ndarray:
        """With NaN for fill values, and if `ranged` for what lies outside the valid range."""
        raw = np.asarray(raw, self.stored).view(self.dtype)
        is_present = valid(raw) if self._is_float else np.ones(raw.shape, bool)
        for fill in self.fills:
            is_present &= raw != fill
        if ranged:
            is_present &= (raw >= self.low) & (raw <= self.high)
        if self._is_float and not self.is_packed:
            return np.where(is_present, raw, np.nan)
        return np.where(is_present, raw.astype(float) * self.scale + self.offset, np.nan)

    def pack(self, values: np.ndarray, bounds: Range = _UNBOUNDED) -> tuple[np.ndarray, int]:
        """The nearest numbers that would be read as valid and within `bounds`, and how many did not fit the type."""
        if self._is_float and not self.is_packed and (self.low, self.high) == tuple(bounds) == _UNBOUNDED:
            plain = values.astype(self.dtype)
            if np.isfinite(plain).all() and not any(np.any(plain == fill) for fill in self.fills):
                return plain, 0

        exact = (np.asarray(values, float) - self.offset) / self.scale
        wanted = exact if self._is_float else np.rint(exact)
        low, high = self._storable()
        least, most = self._within(bounds)
        raw = np.clip(np.clip(wanted, least, most), low, high).astype(self.dtype)

        # A value that lands on a fill takes the next number: on its own side, unless a bound is in the way.
        for fill in self.fills:
            side = np.where(((exact < fill) | (fill >= most)) & (fill > least), -1, 1)
            if self._is_float:
                beside = np.nextafter(raw, (side * np.inf).astype(self.dtype))
            else:
                beside = fill + side
            raw = np.where(raw == fill, beside, raw).astype(self.dtype)
        return raw.view(self.stored), int(np.sum((wanted < low) | (wanted > high)))

    def _storable(self) -> Range:
        """The valid range within the type's. An integer's fill value often lies at an end, which is then given up."""
        if self._is_float:
            largest = np.finfo(self.dtype).max
            return max(self.low, -largest), min(self.high, largest)
        low = max(self.low, np.iinfo(self.dtype).min)
        high = min(self.high, np.iinfo(self.dtype).max)
        for fill in self.fills:
            if 0 <= fill - low < 2:
                low = fill + 1
            if 0 <= high - fill < 2:
                high = fill - 1
        return low, high

    def _within(self, bounds: Range) -> Range:
        """The outermost stored numbers that unpack to within `bounds`."""
        ends = []
        for bound, inward in zip(bounds, (1, -1), strict=True):
            exact = (bound - self.offset) / self.scale
            step = inward * np.sign(self.scale)
            with np.errstate(over="ignore"):
                stored = self.dtype.type(exact) if self._is_float else np.rint(exact)
            is_outside = np.isfinite(stored) and inward * (float(stored) * self.scale + self.offset - bound) < 0
            if is_outside and self._is_float:
                stored = np.nextafter(stored, self.dtype.type(step * np.inf))
            elif is_outside:
                stored += step
            ends.append(float(stored))
        return min(ends), max(ends)


def marks_dry(raw: np.ndarray, packing: Packing) -> np.ndarray:
    """Of numbers that are no values: those that a model writes on purpose, unlike NaN or what was never written."""
    with np.errstate(over="ignore"):
        sizes = np.abs(raw.astype(np.float32))
    return (np.isin(raw, packing.fills) & ~np.isclose(sizes, _UNWRITTEN)) | np.isin(sizes, _SENTINELS)
