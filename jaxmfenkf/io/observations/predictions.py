"""The values that a program predicts, joined to a source's rows by the labels, times and places that both give."""

import contextlib
import dataclasses
import functools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fills import valid
from jaxmfenkf.core.units import conversion
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.observations.columns import holds_words
from jaxmfenkf.io.observations.model_output import ModelOutput
from jaxmfenkf.io.observations.names import CLOCK, plain, roles_named
from jaxmfenkf.io.observations.readings import Readings
from jaxmfenkf.io.observations.table import Table, matching
from jaxmfenkf.io.observations.times import Times, read_times
from jaxmfenkf.io.schema.observations import PredictedConfig
from jaxmfenkf.io.time import Time, tolerance_at

Rows = Int[np.ndarray, " rows"]

_SITE = re.compile(r"(.*_)?(id|no|code|name|station|site|well|gauge|gage|location|label|point|sensor|channel|obsnme)")
# Programs print coordinates with six digits or so.
_PLACE_ROUNDING = 1e-5
_MOST_SITES = 5000


class Key(NamedTuple):
    """One thing that both files say of a row, as codes that are equal where they say the same."""

    name: str
    observed: Int[np.ndarray, " rows"]
    predicted: Int[np.ndarray, " lines"]


@dataclasses.dataclass
class PredictionReader:
    """Reads the files in which runs predict one source."""

    readings: Readings

    @functools.cached_property
    def labels(self) -> dict[str, np.ndarray]:
        return _labels_of(self.readings.table)

    @functools.cached_property
    def output(self) -> ModelOutput:
        sites = dict.fromkeys(site for labels in self.labels.values() for site in pd.unique(labels)[:_MOST_SITES])
        return ModelOutput(self.readings.table.source.output or PredictedConfig(path=""), list(sites))

    def read(self, path: Path, rows: Rows, now: Time | None = None) -> pd.Series:
        """The prediction for each of `rows`, or NaN where the program gave NaN or a code such as −1e30.

        Args:
            rows: the source's rows that are asked for, by number.
            now: the time of the analysis, if these rows are all of one.
        """
        table = self.output.read(path)
        values = self._values_in(table)
        needed = self.readings.status[rows] == Status.USED
        keys = [*self._label_keys(table, rows), *self._place_keys(table, rows, needed)]
        readings_of_time = [[*keys, key] for key in self._time_keys(table, rows, now)] or [keys]

        if table.kind == "PEST" and not keys:
            table.refuse(f"its values have names, and no column of {self.readings.table.path.name} has those. Add one.")

        lines = self._lines_in_order(values, rows)
        if lines is None or not any(_agree(keys, lines, needed) for keys in readings_of_time):
            lines = self._joined(table, rows, needed, readings_of_time[-1], now)
        else:
            self._check_places(table, rows[needed], lines[needed], keys)
        return pd.Series(np.where(lines >= 0, values[lines], np.nan), rows)

    def _values_in(self, table: Table) -> Float[np.ndarray, " lines"]:
        """In the source's units, where both files state theirs."""
        values = predicted_values(table)
        units = table.source.units or table.units.get(table.roles["value"])
        try:
            scale, offset = conversion(units, self.readings.units)
        except InputError as error:
            table.refuse(f"its values do not fit {self.readings.table.path.name}: {error} Set predicted.units.")
        return scale * values + offset

    def describe(self, row: int) -> str:
        """One of the source's rows, for a message."""
        table = self.readings.table
        facts = [f"{name} {str(labels[row])[:40]}" for name, labels in self.labels.items()][:2]
        times = self.readings.times
        if times is not None and np.isfinite(times.numbers[row]):
            facts.append(str(Time(times.numbers[row], times.calendar if times.kind == "date" else None)))
        details = f" ({', '.join(facts)})" if facts else ""
        return f"row {table.rows[row]} of {table.path.name}{details}"

    def _lines_in_order(self, values: Float[np.ndarray, " lines"], rows: Rows) -> Rows | None:
        """Each row's line, if there is one for each row of the file, each that the source keeps, or each asked for."""
        table = self.readings.table
        layouts = {len(rows): np.arange(len(rows))}
        if table.numbering is not None:
            count, numbers = table.numbering
            layouts[count] = numbers[rows]
        layouts[len(table.rows)] = rows
        # Blank lines at the end are no values, unless the source has rows for them.
        fitting = [count for count in layouts if count <= len(values) and np.isnan(values[count:]).all()]
        return layouts[max(fitting)] if fitting else None

    def _label_keys(self, table: Table, rows: Rows) -> list[Key]:
        """Columns of one name are a pair. Failing any, so are two that hold the same labels."""
        theirs = _labels_of(table)
        keys = []
        for name, labels in self.labels.items():
            if (twin := matching(name, theirs)) is not None:
                key = _label_key(name, labels[rows], theirs[twin])
                if _SITE.fullmatch(plain(name)) or _overlaps(key):
                    keys.append(key)
        if any(_SITE.fullmatch(plain(key.name)) for key in keys):
            return keys
        paired = [key.name for key in keys]
        others = [
            _label_key(name, labels[rows], predicted)
            for name, labels in self.labels.items()
            for twin, predicted in theirs.items()
            if name not in paired and matching(twin, paired) is None
        ]
        return keys + [key for key in others if _overlaps(key)][:1]

    def _places(self, table: Table) -> dict[str, Float[np.ndarray, " lines"]]:
        """The predicted file's coordinates, by their roles in the source."""
        named = roles_named(table.columns)
        places = {}
        for role in self.readings.places.keys() & self.readings.table.roles.keys():
            name = matching(self.readings.table.roles[role], table.columns) or next(iter(named.get(role, [])), None)
            if name is not None:
                with contextlib.suppress(InputError):
                    places[role] = table.numbers(name)
        return places

    def _place_keys(self, table: Table, rows: Rows, needed: Bool[np.ndarray, " rows"]) -> list[Key]:
        """Only of coordinates that the program repeats. It may print those of the nearest cell instead."""
        keys = []
        for role, predicted in self._places(table).items():
            observed = self.readings.places[role][rows]
            key = _number_key(role, observed, predicted, _PLACE_ROUNDING * np.abs(observed))
            if np.all(key.observed[needed] >= 0):
                keys.append(key)
        return keys

    def _check_places(self, table: Table, rows: Rows, lines: Rows, keys: list[Key]) -> None:
        """With nothing else to go by, coordinates that are not the source's must at least come in its order."""
        if not keys:
            for role, predicted in self._places(table).items():
                order = np.lexsort((predicted[lines], self.readings.places[role][rows]))
                if np.any(np.diff(predicted[lines][order]) < 0):
                    table.refuse(
                        f"its {role} is not that of {self.readings.table.path.name}, row for row. "
                        "Give both files a column that names the site."
                    )

    def _time_keys(self, table: Table, rows: Rows, now: Time | None) -> list[Key]:
        """A program may copy the source's times, in its zone and format. Otherwise it writes plain UTC."""
        observed = self.readings.times
        if observed is None:
            return []
        source = self.readings.table.source
        conventions = dict.fromkeys([(source.zone, source.time_format), (None, None)])
        if table.source.zone or table.source.time_format:
            conventions = dict.fromkeys([(table.source.zone, table.source.time_format)])
        keys = []
        refusal = None
        for zone, form in conventions:
            try:
                predicted = self._times_in(table, observed, zone, form)
            except InputError as error:
                refusal = error
                continue
            if predicted is not None and predicted.kind == observed.kind:
                keys.append(_time_key(observed, rows, predicted, now))
        if refusal is not None and not keys:
            raise refusal
        return keys

    def _times_in(self, table: Table, observed: Times, zone: str | None, form: str | None) -> Times | None:
        roles = {role: names[0] for role, names in roles_named(table.columns).items()}
        for role, name in self.readings.table.roles.items():
            if twin := matching(name, table.columns):
                roles = {other: column for other, column in roles.items() if column != twin} | {role: twin}
        roles = {role: name for role, name in (roles | table.roles).items() if role in CLOCK}
        if observed.kind != "cycle":
            roles.pop("cycle", None)
        source = table.source.model_copy(update={"zone": zone, "time_format": form})
        own = dataclasses.replace(table, source=source, roles=roles, units=dict(table.units))
        return read_times(own, dated=observed.kind == "date")

    def _joined(
        self, table: Table, rows: Rows, needed: Bool[np.ndarray, " rows"], keys: list[Key], now: Time | None
    ) -> Rows:
        """Each row's line, or −1 for one that is not needed. Rows with the same keys take their lines in turn."""
        source = self.readings.table
        if not keys:
            table.refuse(
                f"it has {len(table.rows)} values, and {source.path.name} has {len(source.rows)} rows. "
                "It needs one for each, in their order, or columns that give each value's site and time."
            )
        lines_by_key = _grouped([key.predicted for key in keys])
        names = " and ".join(key.name for key in keys)
        lines = np.full(len(rows), -1)
        for codes, group in _grouped([key.observed for key in keys]).items():
            found = lines_by_key.get(codes, [])
            if len(found) == len(group) or (len(found) == 1 and self._are_alike(rows[group], now)):
                lines[group] = found
            elif needed[group].any():
                row = self.describe(rows[group][needed[group]][0])
                if not found:
                    table.refuse(f"it has no value for {row}, going by {names}. Did the program stop early?")
                table.refuse(
                    f"it has {len(found)} values with the {names} of {row}, and the source has {len(group)}. "
                    "Give both files the columns that tell them apart."
                )
        return lines

    def _are_alike(self, rows: Rows, now: Time | None) -> bool:
        """Whether rows are of one site and one analysis, so that one prediction serves them all."""
        sites = [labels for name, labels in self.labels.items() if _SITE.fullmatch(plain(name))]
        columns = [*sites, *self.readings.places.values()]
        if self.readings.times is not None and now is None:
            columns.append(self.readings.times.numbers)
        return all(len(pd.unique(column[rows])) == 1 for column in columns)


def predicted_values(table: Table) -> Float[np.ndarray, " lines"]:
    """With NaN where the program gave NaN, a code such as −1e30, or one of the `missing` ones."""
    values = table.numbers(table.roles["value"])
    codes = [code for code in table.source.missing or () if not isinstance(code, str)]
    return np.where(valid(values) & ~np.isin(values, codes), values, np.nan)


def value_at(table: Table, time: Time) -> float:
    """What a program's series for one place has at the end of a cycle. With no times, that is its last value."""
    values = predicted_values(table)
    named = {role: names[0] for role, names in roles_named(table.columns).items()} | table.roles
    table.roles = {role: name for role, name in named.items() if role in (*CLOCK, "value")}
    times = read_times(table, dated=time.is_date)
    line = len(values) - 1
    if times is not None and (times.kind == "date") == time.is_date and times.kind != "cycle":
        offsets = np.abs(times.numbers - time.number_in(times.calendar))
        lines = np.flatnonzero(offsets == np.nanmin(offsets))
        if len(lines) > 1:
            table.refuse(f"it has {len(lines)} values near {time}. Choose the station's rows with predicted.where.")
        line = lines[0]
    elif table.kind == "PEST" and len(values) > 1:
        table.refuse('its instructions read several values. Choose one, as in where = { name = "well_1" }.')
    if not len(values) or np.isnan(values[line]):
        table.refuse(f"it has NaN or no value for {time}.")
    return float(values[line])


def _labels_of(table: Table) -> dict[str, np.ndarray]:
    """The columns that name a row's site or kind, as text."""
    roles = {role: names[0] for role, names in roles_named(table.columns).items()} | table.roles
    taken = {name for role, name in roles.items() if role != "quantity"}
    labels = {}
    for name in table.columns:
        if name not in taken and (_SITE.fullmatch(plain(name)) or holds_words(table, name)):
            codes, cells = table.distinct(name)
            labels[name] = np.array(cells, object)[codes]
    return labels


def _label_key(name: str, observed: np.ndarray, predicted: np.ndarray) -> Key:
    """Letter case and leading zeros do not count, unless they are all that tells two labels apart."""
    codes, labels = pd.factorize(np.concatenate([observed, predicted]))
    loose = pd.factorize(np.array([label.casefold().lstrip("0").removesuffix(".0") for label in labels], object))[0]
    sides = np.split(codes, [len(observed)])
    if all(len(np.unique(loose[side])) == len(np.unique(side)) for side in sides):
        sides = [loose[side] for side in sides]
    return Key(name, *sides)


def _overlaps(key: Key) -> bool:
    return bool(np.isin(key.observed, key.predicted).any())


def _number_key(name: str, observed: np.ndarray, predicted: np.ndarray, tolerance: np.ndarray | float) -> Key:
    """Each observed number gets the code of the nearest predicted one, or −1 if that is too far off."""
    distinct, codes = np.unique(predicted, return_inverse=True)
    known = distinct[np.isfinite(distinct)]
    if not len(known):
        return Key(name, np.full(len(observed), -1), codes)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, observed)
    return Key(name, np.where(np.abs(known[nearest] - observed) <= tolerance, nearest, -1), codes)


def _time_key(observed: Times, rows: Rows, predicted: Times, now: Time | None) -> Key:
    """If the predictions reach the time of the analysis, a row takes the nearest, as it would a field's record."""
    are_dates = observed.kind == "date"
    tolerance = tolerance_at(observed.numbers[rows], are_dates)
    if now is not None and observed.kind in ("date", "model"):
        number = now.number_in(predicted.calendar)
        if np.any(np.abs(predicted.numbers - number) <= tolerance_at(number, are_dates)):
            tolerance = np.full(len(rows), np.inf)
    return _number_key("time", observed.numbers[rows], predicted.numbers, tolerance)


def _agree(keys: list[Key], lines: Rows, needed: Bool[np.ndarray, " rows"]) -> bool:
    return all(np.array_equal(key.observed[needed], key.predicted[lines][needed]) for key in keys)


def _grouped(columns: list[np.ndarray]) -> dict[tuple[int, ...], list[int]]:
    """The places of the rows that have each combination of codes."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for place, codes in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        groups.setdefault(codes, []).append(place)
    return groups
