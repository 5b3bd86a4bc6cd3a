"""The values that a program is fitted to, and what each of its runs predicts for them."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.calendar import seconds_at
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.predictions import read_column
from jaxmfenkf.io.observations.readings import readings_of
from jaxmfenkf.io.observations.sources import Source, errors_of, losses, read_source
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config, SourceConfig
from jaxmfenkf.io.stores import open_store
from jaxmfenkf.workflows.inverting.priors import description_at
from jaxmfenkf.workflows.offline.predicting import Asked, arguments_of, predict


def unplaced(config: SourceConfig) -> Source:
    """Its values and errors alone."""
    readings = readings_of(read_table(config))
    readings.refuse_doubt()
    rows = pd.DataFrame({"value": readings.values, "error": errors_of(readings), "status": readings.status})
    return Source(readings, rows, [], None, readings.units or "", 0.0)


@dataclasses.dataclass
class Record:
    """Every row of every source, in order. `shares` says how each source that observes a file is found there."""

    config: Config
    sources: list[Source]
    shares: list[Asked | None]
    grids: dict[int, Restarts] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, config: Config, forecast: Path | None) -> "Record":
        """`forecast` is a file that the full model left."""
        record = cls(config, [], [])
        for source in config.observations:
            if source.predicted or forecast is None:
                record.sources.append(unplaced(source))
                record.shares.append(None)
            else:
                record._add_placed(source, record._restarts(0, forecast))
        if not np.any(record.rows["status"] == Status.USED):
            raise InputError(
                "No observation is left to use. "
                + " ".join(losses(dataclasses.replace(x, rows=x.rows.assign(cycle=1))) for x in record.sources)
            )
        return record

    def _restarts(self, depth: int, path: Path) -> Restarts:
        own = Restarts.of([path], None, description_at(self.config, depth))
        if depth not in self.grids:
            known, names = own.candidates(), []
            for source in (x for x in self.config.observations if not x.predicted):
                names += (
                    [x for x in arguments_of(source) if x in known]
                    if source.operator
                    else [source.field]
                    if source.field
                    else known
                )
            own.layouts = own.survey(list(dict.fromkeys(names)))
            self.grids[depth] = own
        return dataclasses.replace(own, layouts=self.grids[depth].layouts)

    def _add_placed(self, config: SourceConfig, forecast: Restarts) -> None:
        domain, clock = Domain(forecast.layouts), forecast.clock
        placed_in = (
            next(x for x in arguments_of(config) if x in domain.layouts)
            if config.operator and not config.field
            else None
        )
        source = read_source(config, domain, not isinstance(clock.time, float), placed_in)
        rows, times = source.rows, source.readings.times
        rows["time"] = np.nan if times is None else times.numbers
        if times is not None and clock.time is not None:
            if (times.kind == "date") != isinstance(clock.time, str):
                source.readings.table.refuse(
                    f"its times cannot be compared with those of {forecast.files[0].name}, which end at "
                    f"{clock.time}.{times.span}"
                )
            known = np.sort([seconds_at(x, times.calendar) if isinstance(x, str) else x for x in clock.times])
            slack = (
                np.diff(known).min() / 2
                if len(known) > 1
                else 2e-7 * abs(known[0]) * (times.kind != "date") + 0.5 * (times.kind == "date")
            )
            rows.loc[
                (rows["status"] == Status.USED) & ~rows["time"].between(known[0] - slack, known[-1] + slack), "status"
            ] = Status.OUTSIDE
        live = rows[rows["status"] == Status.USED]
        found = domain.locate(str(source.field), {x: live[x].to_numpy() for x in source.places}, len(live))
        rows.loc[live.index, "status"] = np.asarray(found.status)
        live = rows[rows["status"] == Status.USED]
        if len(live) < 0.5 * rows["value"].notna().sum():
            source.readings.table.warn(
                f"only {len(live)} of its {len(rows)} rows lie in the place and the time of {forecast.files[0].name}."
            )
        points, numbers = {x: live[x].to_numpy() for x in source.places}, np.arange(len(live))
        self.sources.append(source)
        self.shares.append(
            Asked(
                source,
                domain.layouts[str(source.field)],
                None,
                live.index.to_numpy(),
                points,
                live["time"].to_numpy(),
                pd.Series(numbers, live.index),
            )
        )

    @property
    def rows(self) -> pd.DataFrame:
        frames = [x.rows[["value", "error", "status"]].assign(source=number) for number, x in enumerate(self.sources)]
        rows = pd.concat(frames, ignore_index=True)
        withheld = ~np.array([x.config.use for x in self.sources])[rows["source"]] & (rows["status"] == Status.USED)
        return rows.assign(status=np.where(withheld, Status.WITHHELD, rows["status"]))

    def predictions(
        self, depth: int, forecast: Path | None, columns: list[Path | None]
    ) -> Float[np.ndarray, " values"]:
        """Of one run, from the files that it left: one for each source that is `predicted`."""
        parts = []
        restarts: Any = forecast and any(self.shares) and self._restarts(depth, forecast)
        for source, share, column in zip(self.sources, self.shares, columns, strict=True):
            values = np.full(len(source.rows), np.nan)
            if share is None:
                values = read_column(column, source.readings.table)  # type: ignore[arg-type]
            elif len(share.columns):
                values[share.columns] = next(predict(restarts, share, restarts.time, None))[0]  # type: ignore[arg-type]
            parts.append(values)
        return np.concatenate(parts)

    def taper(self, domain: Domain, radius: float, scalars: int) -> Float[np.ndarray, "parameters values"]:
        """A Gaussian of the horizontal distance. Scalars, and values with no place, are not localized."""
        name = (domain.placed or list(domain.layouts))[0]
        columns = [column for column, _ in domain.metric.horizontal().periods]
        nodes = np.concatenate([domain.node_positions(x) for x in domain.layouts])[:, columns]
        if len(nodes) * len(self.rows) > 2e8:
            raise InputError(
                "A radius for so many parameters and values takes too much memory. "
                'Set invert.localization = "adaptive".'
            )
        parts = []
        for own in self.sources:
            source = read_source(
                own.config.model_copy(update={"predicted": "any", "operator": None}), domain, True, name
            )
            places = domain.positions(
                name,
                {x: source.rows[x].to_numpy() for x in source.places if x in domain.layouts[name].space_names}
                | {x: np.zeros(len(source.rows)) for x in filter(None, [domain.layouts[name].vertical])},
                len(source.rows),
            )[:, columns]
            squares = np.sum(nodes**2, axis=1)[:, None] + np.sum(places**2, axis=1) - 2 * nodes @ places.T
            parts.append(
                np.exp(
                    -np.maximum(squares, 0) * (not source.placeless) / (2 * (own.config.localization or radius) ** 2)
                )
            )
        return np.pad(np.concatenate(parts, axis=1), ((0, scalars), (0, 0)), constant_values=1)


@dataclasses.dataclass(frozen=True)
class Left:
    """Whether what a program left has its predictions. This runs on the workers.

    `needed` has, for each file of predicted values, its source's table and the rows that must have a number.
    """

    forecast: str | None
    fields: list[str]
    needed: list[tuple[str, Any, np.ndarray]]

    def __call__(self, done: Path) -> dict[str, Any]:
        for name, table, rows in self.needed:
            if not np.isfinite(read_column(done / name, table)[rows]).all():
                raise InputError(f"{name} has NaN or no value where there is an observation.")
        if self.forecast:
            with open_store(done / self.forecast) as dataset:
                for name in self.fields:
                    if name not in dataset.variables or not np.isfinite(dataset[name].values).any():
                        raise InputError(f"{self.forecast} has no values of {name}.")
        return {}
