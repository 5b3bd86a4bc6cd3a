"""The values that a program is fitted to, and how each is found in what a run leaves."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.predictions import PredictionReader
from jaxmfenkf.io.observations.readings import readings_of
from jaxmfenkf.io.observations.sources import Source, errors_of, losses, read_source
from jaxmfenkf.io.records import Clock
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.io.schema.programs import InvertConfig
from jaxmfenkf.io.time import Time, tolerance_at
from jaxmfenkf.workflows.offline.predictions import SourceValues, arguments_of, partner_of, predict

_MOST_TAPER_ENTRIES = 2e8


@dataclasses.dataclass(frozen=True)
class Coverage:
    """Where and when a program's sound runs have values: the longest `clock`, and every cell that any has wet."""

    clock: Clock
    layouts: Mapping[str, Layout]


def observed_fields(config: Config, forecast: Restarts) -> list[str]:
    candidates = forecast.candidates()
    names = []
    for source in config.observations:
        if source.operator:
            names += [name for name in arguments_of(source) if name in candidates]
        elif not source.predicted:
            names += [source.field] if source.field else candidates
    return list(dict.fromkeys(names))


@dataclasses.dataclass(frozen=True)
class Target:
    """One source. `wanted` has its places in the program's NetCDF file, if it observes that."""

    source: Source
    wanted: SourceValues | None = None

    @classmethod
    def unplaced(cls, config: SourceConfig) -> "Target":
        readings = readings_of(read_table(config))
        readings.refuse_doubt()
        times = np.nan if readings.times is None else readings.times.numbers
        columns = {"value": readings.values, "error": errors_of(readings), "status": readings.status, "time": times}
        return cls(Source(readings, pd.DataFrame(columns), [], None, readings.units or "", 0.0))

    @classmethod
    def placed(cls, config: SourceConfig, reach: Coverage) -> "Target":
        domain = Domain(reach.layouts)
        time = reach.clock.time
        placing_field = None
        if config.operator and not config.field:
            placing_field = next(name for name in arguments_of(config) if name in domain.layouts)
        source = read_source(config, domain, time is None or time.is_date, placing_field)

        rows = source.rows
        times = source.readings.times
        rows["time"] = np.nan if times is None else times.numbers
        if times is not None and time is not None and (times.kind == "date") != time.is_date:
            source.readings.table.refuse(
                f"its times cannot be compared with those of the program's file, which end at {time}.{times.span}"
            )
        rows.loc[(rows["status"] == Status.USED) & ~_is_covered(source, reach.clock), "status"] = Status.OUTSIDE

        live = rows[rows["status"] == Status.USED]
        found = domain.locate(str(source.field), {name: live[name].to_numpy() for name in source.places}, len(live))
        rows.loc[live.index, "status"] = np.asarray(found.status)
        live = rows[rows["status"] == Status.USED]
        wanted = SourceValues(
            source=source,
            layout=domain.layouts[str(source.field)],
            partner=partner_of(source, domain.layouts[str(source.field)]),
            columns=live.index.to_numpy(),
            points={name: live[name].to_numpy() for name in source.places},
            times=live["time"].to_numpy(),
            rows=pd.Series(np.arange(len(live)), live.index),
        )
        return cls(source, wanted)

    @functools.cached_property
    def reader(self) -> PredictionReader:
        return PredictionReader(self.source.readings)

    @property
    def is_used(self) -> Bool[np.ndarray, " rows"]:
        return (self.source.rows["status"].to_numpy() == Status.USED) & self.source.config.use

    def from_table(self, path: Path) -> Float[np.ndarray, " rows"]:
        return self._checked(self.reader.read(path, self.source.rows.index.to_numpy()).to_numpy(), path)

    def from_fields(self, forecast: Restarts) -> Float[np.ndarray, " rows"]:
        path = forecast.files[0]
        values = np.full(len(self.source.rows), np.nan)
        if self.wanted is None or not len(self.wanted.columns):
            return values
        for row in np.flatnonzero(self.is_used & ~_is_covered(self.source, forecast.clock))[:1]:
            times = forecast.clock.known_times
            raise InputError(
                f"{path.name} runs from {min(times)} to {max(times)}, and does not reach {self.reader.describe(row)}. "
                "Did the program stop early?"
            )
        partner = self.wanted.partner
        if partner is not None and partner not in forecast.layouts | forecast.aids:
            forecast.aids |= forecast.survey([partner], may_be_dry=True)
        values[self.wanted.columns], _ = next(predict(forecast, self.wanted, forecast.time))
        return self._checked(values, path)

    def _checked(self, values: Float[np.ndarray, " rows"], path: Path) -> Float[np.ndarray, " rows"]:
        for row in np.flatnonzero(self.is_used & ~np.isfinite(values))[:1]:
            raise InputError(f"{path.name} has NaN or no value for {self.reader.describe(row)}.")
        return values


def period_of(options: InvertConfig) -> tuple[Time, Time] | None:
    if options.start is None and options.end is None:
        return None
    start = Time.of(options.start)
    end = Time.of(options.end)
    if start is None or end is None or not start.is_comparable(end) or not start < end:
        raise InputError("invert.start and invert.end must both be dates, or both numbers, and the end must be later.")
    return start, end


def _keep_to(period: tuple[Time, Time], source: Source) -> None:
    """Rows are fitted if they lie in (start, end]."""
    times = source.readings.times
    if times is None or (times.kind == "date") != period[0].is_date:
        return
    start, end = (time.number_in(times.calendar) for time in period)
    is_outside = ~((times.numbers > start) & (times.numbers <= end)) & (source.rows["status"] == Status.USED)
    source.rows.loc[is_outside, "status"] = Status.OUTSIDE
    source.readings.status[is_outside] = Status.OUTSIDE


def _is_covered(source: Source, clock: Clock) -> Bool[np.ndarray, " rows"]:
    """Whether each row lies among a file's records, or within half a step of them."""
    times = source.readings.times
    if times is None or not clock.known_times:
        return np.ones(len(source.rows), bool)
    records = np.unique([time.number_in(times.calendar) for time in clock.known_times])
    slack = np.diff(records).min() / 2 if len(records) > 1 else tolerance_at(records[0], times.kind == "date")
    return (times.numbers >= records[0] - slack) & (times.numbers <= records[-1] + slack)


@dataclasses.dataclass(frozen=True)
class Targets:
    """Every row of every source, in order."""

    by_source: list[Target]

    @classmethod
    def of(cls, config: Config, reach: Coverage | None) -> "Targets":
        """Until a run has shown the full model's `reach`, no source is placed."""
        targets = []
        for source in config.observations:
            if source.predicted or reach is None:
                targets.append(Target.unplaced(source))
            else:
                targets.append(Target.placed(source, reach))
            if config.invert and (period := period_of(config.invert)):
                _keep_to(period, targets[-1].source)
        return cls(targets)

    @property
    def sources(self) -> list[Source]:
        return [target.source for target in self.by_source]

    @functools.cached_property
    def rows(self) -> pd.DataFrame:
        """With `value`, `error`, `status`, `time` and `source`."""
        frames = []
        for number, source in enumerate(self.sources):
            frame = source.rows[["value", "error", "status", "time"]].assign(source=number)
            if not source.config.use:
                frame.loc[frame["status"] == Status.USED, "status"] = Status.WITHHELD
            if self.calendar and (source.readings.times is None or source.readings.times.kind != "date"):
                frame["time"] = np.nan
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    @property
    def calendar(self) -> str | None:
        """Of the rows' times, if any source has dates."""
        times = [source.readings.times for source in self.sources]
        return next((own.calendar for own in times if own is not None and own.kind == "date"), None)

    @property
    def is_used(self) -> Bool[np.ndarray, " values"]:
        return self.rows["status"].to_numpy() == Status.USED

    def describe(self, row: int) -> str:
        starts = [0, *itertools.accumulate(len(source.rows) for source in self.sources)]
        number = self.rows["source"][row]
        return self.by_source[number].reader.describe(row - starts[number])

    def check_use(self) -> None:
        """Refuse a job with nothing to fit, and warn of a source that mostly lies outside the program's file."""
        if not self.is_used.any():
            causes = [losses(dataclasses.replace(source, rows=source.rows.assign(cycle=1))) for source in self.sources]
            raise InputError(f"No observation is left to use. {' '.join(causes)}")
        for target in self.by_source:
            rows = target.source.rows
            if target.wanted is not None and len(target.wanted.columns) < 0.5 * rows["value"].notna().sum():
                target.source.readings.table.warn(
                    f"only {len(target.wanted.columns)} of its {len(rows)} rows lie in the place and the time of the "
                    "program's file."
                )

    def taper(self, domain: Domain, radius: float, scalars: int) -> Float[np.ndarray, "parameters values"]:
        """A Gaussian of the horizontal distance. Scalars, and values with no place, are not localized."""
        horizontal = [column for column, _ in domain.metric.horizontal().periods]
        nodes = np.concatenate([domain.node_positions(name) for name in domain.layouts])[:, horizontal]
        if len(nodes) * len(self.rows) > _MOST_TAPER_ENTRIES:
            raise InputError(
                "A radius for so many parameters and values takes too much memory. "
                'Set invert.localization = "adaptive".'
            )
        parts = []
        for source in self.sources:
            places = _places_on(domain, source.config)
            if places is None:
                parts.append(np.ones((len(nodes), len(source.rows))))
                continue
            places = places[:, horizontal]
            squares = np.sum(nodes**2, axis=1)[:, None] + np.sum(places**2, axis=1) - 2 * nodes @ places.T
            parts.append(np.exp(-np.maximum(squares, 0) / (2 * (source.config.localization or radius) ** 2)))
        return np.pad(np.concatenate(parts, axis=1), ((0, scalars), (0, 0)), constant_values=1)


def _places_on(domain: Domain, config: SourceConfig) -> Float[np.ndarray, "rows axes"] | None:
    """A source's positions among the parameters' fields, or None if it gives none."""
    field = (domain.placed or list(domain.layouts))[0]
    layout = domain.layouts[field]
    as_predicted = config.model_copy(update={"predicted": "any", "operator": None})  # Its values are of another field.
    source = read_source(as_predicted, domain, True, field)
    if source.placeless:
        return None
    points = {name: source.rows[name].to_numpy() for name in source.places if name in layout.space_names}
    if layout.vertical:
        points[layout.vertical] = np.zeros(len(source.rows))
    return np.asarray(domain.positions(field, points, len(source.rows)))
