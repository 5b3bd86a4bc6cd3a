"""The members and the times that a model's file holds."""

import dataclasses
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fills import valid
from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.cf import stacking_dims
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.calendar import calendar_named, decode_times, time_units
from jaxmfenkf.io.families import family_of
from jaxmfenkf.io.netcdf import Packing
from jaxmfenkf.io.stores import open_store
from jaxmfenkf.io.time import Time

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger("jaxmfenkf")


class Member(NamedTuple):
    """`slot` picks it from its file, along the dimensions of members and of time."""

    path: Path
    slot: dict[str, int]

    def __str__(self) -> str:
        return str(self.path) + "".join(f" ({dim} {i})" for dim, i in self.slot.items() if role_of(dim) == "member")


@dataclasses.dataclass(frozen=True)
class Clock:
    """
    Attributes:
        times: of the records along `dim`; or one, if there is no such dimension.
        chosen: the record that is analysed.
        unit: of times that are numbers, in seconds, if the file says.
        name: the variable that they come from.
    """

    times: tuple[Time | None, ...] = (None,)
    dim: str | None = None
    chosen: int = 0
    calendar: str = "standard"
    unit: float | None = None
    name: str = ""

    @property
    def time(self) -> Time | None:
        return self.times[self.chosen]

    @property
    def known_times(self) -> list[Time]:
        return [time for time in self.times if time is not None]

    def offsets(self, dated: bool) -> np.ndarray | None:
        """Of each record from the chosen one: in seconds if `dated`, and otherwise in the model's time."""
        times = self.known_times
        if len(self.times) < 2 or len(times) < len(self.times):
            return None
        numbers = np.array([time.number_in(self.calendar) for time in times], float)
        offsets = numbers - numbers[self.chosen]
        if times[0].is_date == dated:
            return offsets
        return offsets * self.unit if dated and self.unit else None


def members_in(path: Path, time: Time | None, alone: bool, named: str | None = None) -> tuple[list[Member], Clock]:
    """Of several records, the one at `time` is chosen, or else the latest. The variable `named` has the times."""
    with open_store(path, indexed=False) as dataset:
        stacked = {dim: dataset.sizes[dim] for x in dataset.data_vars.values() for dim in stacking_dims(x)}
        roles = {dim: role_of(dim, dataset[dim].attrs) for dim in stacked}
        if 0 in stacked.values():
            raise InputError(
                f"{path} has no record along {min(stacked, key=stacked.__getitem__)}. Did its model stop early?"
            )
        if named is not None and named not in dataset.variables:
            raise InputError(f"coordinates.time: {path} has no variable {named!r}.")
        for dim in map(str, dataset[named].dims[:1] if named else ()):
            stacked[dim], roles[dim] = dataset.sizes[dim], "time"
        clock = _clock(path, dataset, [dim for dim in stacked if roles[dim] == "time"], named)
    index = dict.fromkeys(stacked, 0)
    for dim in (dim for dim, size in stacked.items() if size > 1 and roles[dim] != "member"):
        times = clock.times
        known = clock.known_times
        if not len(set(known)) == len(times) == stacked[dim]:
            found = []
        elif known[0].is_comparable(time):
            found = [index for index, own in enumerate(known) if own.matches(time)]
        else:
            found = [known.index(max(known))]
        if not found:
            raise InputError(
                f"{path} has {stacked[dim]} records along {dim}, from {times[0]} to {times[-1]}. Set state.time to "
                "one of them. If they are members, name that dimension `member`."
            )
        index[dim], clock = found[0], dataclasses.replace(clock, dim=dim, chosen=found[0])
    counted = next((dim for dim, size in stacked.items() if roles[dim] == "member" and (size > 1 or alone)), None)
    numbers = range(stacked[counted]) if counted else [0]
    return [Member(path, index | ({counted: number} if counted else {})) for number in numbers], clock


def _clock(path: Path, dataset: "xr.Dataset", dims: list[str], named: str | None) -> Clock:
    family = family_of(dataset)
    variable = dataset[named] if named else family.clock(dataset) if family else None
    variable = _valid_time(dataset, dims) if variable is None else variable
    if variable is None:
        return Clock()
    notes, name = variable.attrs, str(variable.name or "")
    units, calendar = time_units(notes.get("units")), str(notes.get("calendar", "standard"))
    try:
        if variable.dtype.kind in "SUO":
            texts = [
                (x.decode(errors="replace") if isinstance(x, bytes) else x).strip("\0 ")
                for x in np.ravel(variable.values)
            ]
            return Clock(tuple(Time.of(text or None) for text in texts), name=name)
        numbers = np.ravel(Packing(variable.dtype, notes).unpack(variable.values, ranged=False)).astype(float)
        if " since " not in units:
            return Clock(
                tuple(Time(float(x)) if valid(x) else None for x in numbers),
                unit=size_in(notes.get("units"), "s"),
                name=name,
            )
        seconds = decode_times(numbers, units, calendar) + _lead(dataset, variable)
        times = tuple(Time(round(x), calendar_named(calendar)) if np.isfinite(x) else None for x in seconds)
        for time in times[:1] + times[-1:]:
            str(time)  # A date that cannot be written is not understood.
        return Clock(times, calendar=calendar_named(calendar), name=name)
    except (InputError, OverflowError, ValueError) as error:
        logger.warning("%s: its time is not understood, and is not used (%s).", path, error)
        return Clock((None,) * variable.size)


def _is_reference(variable: Any) -> bool:
    words = f"{variable.name} {variable.attrs.get('standard_name')}".lower()
    return any(word in words for word in ("reference_time", "reftime", "ref_time", "init_time", "initial_time"))


def _valid_time(dataset: "xr.Dataset", dims: list[str]) -> "xr.DataArray | None":
    """The time that the values are of, before the time at which their forecast began."""
    clocks = [
        dataset[name]
        for name, x in dataset.variables.items()
        if role_of(name, x.attrs) == "time" and x.dtype.kind in "fiu" and x.ndim <= 1 and name != "cycle"
        if x.size == 1 or x.dims[0] in dims
    ]

    def rank(x: "xr.DataArray") -> tuple[bool, ...]:
        dated = " since " in time_units(x.attrs.get("units"))
        return not dated, _is_reference(x), x.name != "valid_time", role_of(x.name) != "time"

    return min(clocks, key=rank, default=None)


def _lead(dataset: "xr.Dataset", clock: "xr.DataArray") -> Any:
    """In seconds, where a file gives only its forecast's start and length."""
    for x in dataset.variables.values() if _is_reference(clock) else ():
        if x.attrs.get("standard_name") == "forecast_period" and (unit := size_in(x.attrs.get("units"), "s")):
            return np.ravel(x.values) * unit
    return 0
