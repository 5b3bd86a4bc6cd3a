"""The members and the times that a model's file holds."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.core.fills import valid
from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.cf import stacking_dims
from jaxmfenkf.geometry.roles import is_lead_time, is_reference_time, role_of
from jaxmfenkf.io.calendar import calendar_named, decode_times, time_units
from jaxmfenkf.io.description import Description
from jaxmfenkf.io.families import family_of
from jaxmfenkf.io.packing import Packing
from jaxmfenkf.io.stores import open_store
from jaxmfenkf.io.time import Time

if TYPE_CHECKING:
    import xarray as xr


class Member(NamedTuple):
    """
    Attributes:
        slot: picks it from its file, along the dimensions of members, of time and of time levels.
        time_levels: the dimensions along which the model keeps several steps. All of those get its increment.
    """

    path: Path
    slot: dict[str, int]
    time_levels: tuple[str, ...] = ()

    @property
    def record(self) -> dict[str, int]:
        """The slot of all its time levels together."""
        return {dim: index for dim, index in self.slot.items() if dim not in self.time_levels}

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
        fault: why the file's time could not be read.
    """

    times: tuple[Time | None, ...] = (None,)
    dim: str | None = None
    chosen: int = 0
    calendar: str = "standard"
    unit: float | None = None
    name: str = ""
    fault: str | None = None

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


def members_in(path: Path, time: Time | None, alone: bool, description: Description) -> tuple[list[Member], Clock]:
    """Of several records, the one at `time` is chosen, or else the latest.

    Args:
        alone: the file is the whole ensemble, so that a dimension of members counts even if it has only one.
    """
    with open_store(path, indexed=False) as dataset:
        roles = _stacking_roles(path, dataset, description.coordinates.get("time"))
        sizes = {dim: dataset.sizes[dim] for dim in roles}
        clock = _clock(dataset, [dim for dim, role in roles.items() if role == "time"], description, time)

        record = dict.fromkeys(roles, 0)
        for dim, role in roles.items():
            if sizes[dim] > 1 and role != "member":
                record[dim] = _chosen_record(path, clock, dim, sizes[dim], time)
                clock = dataclasses.replace(clock, dim=dim, chosen=record[dim])

        slots = [record]
        for dim, role in roles.items():
            if role == "member" and (sizes[dim] > 1 or alone):
                slots = [record | {dim: number} for number in range(sizes[dim])]
                break
        members = []
        for slot in slots:
            levels = _time_levels(path, dataset, slot, description)
            members.append(Member(path, slot | levels, tuple(levels)))
    return members, clock


def _stacking_roles(path: Path, dataset: "xr.Dataset", clock_name: str | None) -> dict[str, str | None]:
    """The dimensions that count states, each with what it counts: "time" or "member"."""
    dims = dict.fromkeys(dim for variable in dataset.data_vars.values() for dim in stacking_dims(variable))
    roles = {dim: role_of(dim, dataset[dim].attrs) for dim in dims}
    for dim in roles:
        if dataset.sizes[dim] == 0:
            raise InputError(f"{path} has no record along {dim}. Did its model stop early?")
    if clock_name is None:
        return roles
    if clock_name not in dataset.variables:
        raise InputError(f"coordinates.time: {path} has no variable {clock_name!r}.")
    return roles | {str(dim): "time" for dim in dataset[clock_name].dims[:1]}


def _chosen_record(path: Path, clock: Clock, dim: str, size: int, time: Time | None) -> int:
    known = clock.known_times
    if len(set(known)) == len(clock.times) == size:
        if not known[0].is_comparable(time):
            return known.index(max(known))
        for index, own in enumerate(known):
            if own.matches(time):
                return index
    if clock.fault:
        raise InputError(f"{path} has {size} records along {dim}, and their times cannot be read: {clock.fault}")
    raise InputError(
        f"{path} has {size} records along {dim}, from {clock.times[0]} to {clock.times[-1]}. Set state.time to "
        "one of them. If they are members, name that dimension `member`."
    )


def _time_levels(path: Path, dataset: "xr.Dataset", slot: dict[str, int], description: Description) -> dict[str, int]:
    """For each dimension of time levels, the current one."""
    family = family_of(dataset)
    if family.name is None and not description.time_levels:
        return {}
    state = dataset.isel(slot)
    levels = dict(family.time_levels(state))
    for dim, stated in description.time_levels.items():
        if dim not in state.dims:
            raise InputError(f"time_levels: {path} has no dimension {dim!r}. {suggest(dim, map(str, state.dims))}")
        if isinstance(stated, str) and (stated not in state.variables or state[stated].size != 1):
            raise InputError(f"time_levels.{dim}: {path} has no variable {stated!r} that holds one number.")
        levels[dim] = int(state[stated].item()) if isinstance(stated, str) else stated
    for dim, index in levels.items():
        if not 0 <= index < state.sizes[dim]:
            raise InputError(
                f"{path} has {state.sizes[dim]} time levels along {dim}, counted from 0, so none is number {index}."
            )
    return levels


def _clock(dataset: "xr.Dataset", dims: list[str], description: Description, wanted: Time | None) -> Clock:
    if "time" in description.coordinates:
        variable: xr.DataArray | None = dataset[description.coordinates["time"]]
    else:
        variable = family_of(dataset).clock(dataset)
    if variable is None:
        variable = _valid_time(dataset, dims)
    if variable is None:
        return Clock()
    try:
        if variable.dtype.kind in "SUO":
            return _written_clock(variable, description.calendar)
        return _counted_clock(dataset, variable, _calendar_of(variable, description.calendar, wanted))
    except (InputError, OverflowError, ValueError) as error:
        return Clock((None,) * variable.size, fault=str(error))


def _calendar_of(variable: "xr.DataArray", stated: str | None, wanted: Time | None) -> str:
    """The file's own, or the user's. Failing both it is the family's usual one, unless a 29 February is asked for."""
    if named := variable.attrs.get("calendar") or stated:
        return str(named)
    if "-02-29" in str(wanted):
        return "standard"
    return str(variable.attrs.get("usual_calendar", "standard"))


def _written_clock(variable: "xr.DataArray", calendar: str | None) -> Clock:
    """Dates as text, as WRF and MPAS have them."""
    texts = np.char.strip(np.ravel(variable.values).astype(str), "\0 ")
    times = tuple(Time.of(str(text) or None) for text in texts)
    return Clock(times, calendar=calendar_named(calendar or "standard"), name=str(variable.name or ""))


def _counted_clock(dataset: "xr.Dataset", variable: "xr.DataArray", calendar: str) -> Clock:
    name = str(variable.name or "")
    units = time_units(variable.attrs.get("units"))
    numbers = np.ravel(Packing(variable.dtype, variable.attrs).unpack(variable.values, ranged=False)).astype(float)
    if " since " not in units:
        times = tuple(Time(float(number)) if valid(number) else None for number in numbers)
        return Clock(times, unit=size_in(variable.attrs.get("units"), "s"), name=name)

    seconds = decode_times(numbers, units, calendar) + _lead(dataset, variable)
    calendar = calendar_named(calendar)
    times = tuple(Time(round(own), calendar) if np.isfinite(own) else None for own in seconds)
    for time in times[:1] + times[-1:]:
        str(time)  # A date that cannot be written is not understood.
    return Clock(times, calendar=calendar, name=name)


def _valid_time(dataset: "xr.Dataset", dims: list[str]) -> "xr.DataArray | None":
    """The time that the values are of, before the time at which their forecast began."""
    clocks = [
        dataset[name]
        for name, own in dataset.variables.items()
        if role_of(name, own.attrs) == "time" and name != "cycle" and own.dtype.kind in "fiu"
        if own.ndim <= 1 and (own.size == 1 or own.dims[0] in dims)
    ]

    def rank(clock: "xr.DataArray") -> tuple[bool, ...]:
        is_dated = " since " in time_units(clock.attrs.get("units"))
        is_start = is_reference_time(clock.name, clock.attrs)
        return not is_dated, is_start, clock.name != "valid_time", role_of(clock.name) != "time"

    return min(clocks, key=rank, default=None)


def _lead(dataset: "xr.Dataset", clock: "xr.DataArray") -> np.ndarray | float:
    """In seconds, where a file gives only its forecast's start and length."""
    if not is_reference_time(clock.name, clock.attrs):
        return 0
    for name, variable in dataset.variables.items():
        if is_lead_time(name, variable.attrs) and (unit := size_in(variable.attrs.get("units"), "s")):
            return np.ravel(variable.values) * unit
    return 0
