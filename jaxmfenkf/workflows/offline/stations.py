"""The analysis at single places: at stations, and at the rows of the observations."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.observations.sources import Source, source_of
from jaxmfenkf.io.observations.table import Table
from jaxmfenkf.io.schema.observations import SourceConfig, StationConfig
from jaxmfenkf.workflows.offline.job import Job, Outcome


class Estimate(NamedTuple):
    """A mean, and the standard deviation of its error."""

    mean: float
    spread: float


@dataclasses.dataclass(frozen=True)
class Stencils:
    """Some places in one field. `nodes` count its wet values, and a place with no value has weights of NaN."""

    field: str
    nodes: np.ndarray
    weights: Float[np.ndarray, "places corners"]

    @classmethod
    def of(cls, source: Source, rows: pd.DataFrame, domain: Domain) -> "Stencils":
        field = str(source.field)
        found = domain.locate(field, {name: rows[name].to_numpy() for name in source.places}, len(rows))
        nodes = domain.packed_indices(field, np.asarray(found.nodes)) - domain.slices[field].start
        is_there = np.asarray(found.status) == Status.USED
        return cls(field, nodes, np.where(is_there[:, None], found.weights, np.nan))

    def at(self, values: Float[np.ndarray, " wet"]) -> Float[np.ndarray, " places"]:
        return np.sum(self.weights * values[self.nodes], axis=1)


def spreads_at(stencils: Sequence[Stencils], job: Job, outcome: Outcome) -> list[Float[np.ndarray, " places"]]:
    """Of the members there. Where the covariance is not theirs alone, it is interpolated from the field of spread."""
    members = len(job.parts.principal.members)
    if job.parts.controls or members < 2 or job.config.filter.hybrid:
        return [own.at(outcome.estimate("spread", own.field)) for own in stencils]
    seen: list[list[np.ndarray]] = [[] for _ in stencils]
    for field in {own.field for own in stencils}:
        for number in range(members):
            values = outcome.member(number, field)
            for own, rows in zip(stencils, seen, strict=True):
                if own.field == field:
                    rows.append(own.at(values))
    return [np.std(rows, axis=0, ddof=1) for rows in seen]


def station_stencils(stations: Sequence[StationConfig], domain: Domain) -> dict[str, Stencils]:
    """By name, for those that lie in a field."""
    stencils = {}
    for station in stations:
        if station.predicted:
            continue
        label = f"the station {station.name}".replace("/", " ")
        config = SourceConfig(path=label, field=station.field, at=station.at, error=1.0, direction="grid")
        table = Table(Path(label), "station", config, {"value": np.zeros(1)}, np.ones(1, int), roles={"value": "value"})
        source = source_of(table, domain, dated=False)
        stencils[station.name] = Stencils.of(source, source.rows, domain)
        if source.rows["status"][0] != Status.USED:
            stencils[station.name].weights[:] = np.nan
    return stencils


def check_stations(stations: Sequence[StationConfig], domain: Domain) -> None:
    for name, stencils in station_stencils(stations, domain).items():
        if np.isnan(stencils.weights).any():
            raise InputError(
                f"The station {name} lies on land, or outside the grid of {stencils.field}. Check its `at`."
            )


def estimates_at(stations: Mapping[str, Stencils], job: Job, outcome: Outcome) -> dict[str, Estimate]:
    spreads = spreads_at(list(stations.values()), job, outcome)
    return {
        name: Estimate(own.at(outcome.estimate("mean", own.field)).item(), spread.item())
        for (name, own), spread in zip(stations.items(), spreads, strict=True)
    }


def with_analysis_at_rows(rows: pd.DataFrame, sources: Sequence[Source], job: Job, outcome: Outcome) -> pd.DataFrame:
    """A feedback table's rows with their `analysis_spread`. A row that has a place and no value is predicted too."""
    rows = rows.assign(analysis_spread=np.nan)
    if outcome.info.analysis_spread is not None:
        is_held = np.isfinite(rows["forecast"])
        rows.loc[is_held, "analysis_spread"] = outcome.info.analysis_spread[rows["column"][is_held]].astype(float)

    wanted = {}
    for number, source in enumerate(sources):
        is_turned = source.direction in ("eastward", "northward") and "component" in _attributes(source, job)
        if source.config.operator or source.config.predicted or source.period or is_turned:
            continue
        own = rows[(rows["source"] == number) & (rows["cycle"] == 1)]
        is_blank = (own["status"] == Status.MISSING) & own[source.places].notna().all(axis=1)
        if len(own := own[is_blank | np.isfinite(own["forecast"])]):
            wanted[number] = (own, Stencils.of(source, own, job.domain))

    spreads = spreads_at([stencils for _, stencils in wanted.values()], job, outcome)
    for (own, stencils), spread in zip(wanted.values(), spreads, strict=True):
        rows.loc[own.index, "analysis_spread"] = spread.astype(float)
        is_blank = (own["status"] == Status.MISSING).to_numpy()
        if is_blank.any():
            mean, increment = (stencils.at(outcome.estimate(kind, stencils.field)) for kind in ("mean", "increment"))
            rows.loc[own.index[is_blank], "analysis"] = mean[is_blank].astype(float)
            rows.loc[own.index[is_blank], "forecast"] = (mean - increment)[is_blank].astype(float)
    return rows


def _attributes(source: Source, job: Job) -> Mapping[str, object]:
    return job.domain.layouts[str(source.field)].attrs
