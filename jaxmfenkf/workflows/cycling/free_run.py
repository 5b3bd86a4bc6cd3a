"""The free run: one member that is never analysed, and so shows what assimilation gained."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.analysis import write_increments
from jaxmfenkf.io.observations.sources import Source
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.stores import link_store
from jaxmfenkf.programs.templates import MemberName, fill
from jaxmfenkf.workflows.cycling.folder import carried_in
from jaxmfenkf.workflows.cycling.forecasts import Forecast
from jaxmfenkf.workflows.cycling.job import FREE_RUN, CycleJob
from jaxmfenkf.workflows.offline.analysis import FileAnalysis
from jaxmfenkf.workflows.offline.predictions import predict


def pass_on(job: CycleJob, forecast: Forecast, analysis: FileAnalysis, state: Path, cycle: int) -> None:
    """Its forecast is its next restart, in the cycle's folder `state`."""
    name = job.free_name
    link_store(forecast.state, state / name)
    if job.model.increment:
        link_store(forecast.state, state / "forecasts" / name)
        principal = analysis.survey.parts.principal
        write_increments(
            principal, forecast.state, forecast.state, state / "increments" / name, analysis.survey.updated
        )
    words = job.timetable.words(cycle + 1, MemberName(FREE_RUN, 0))
    for pattern, carried in forecast.carried.items():
        link_store(carried, carried_in(state, name) / fill(pattern, words))


def misfits_of(forecast: Forecast, analysis: FileAnalysis) -> list[float | None]:
    """For each source, the root mean square over the rows on which the filter is scored."""
    principal = analysis.survey.parts.principal
    own = Restarts.of([forecast.state], principal.time, principal.description)
    own = dataclasses.replace(own, layouts=principal.layouts, aids=principal.aids)
    if forecast.output != forecast.state:
        own.histories = Restarts.of([forecast.output], principal.time, principal.description)

    def number_of(source: Source) -> int:
        return next(number for number, other in enumerate(analysis.sources) if other is source)

    def predictions(_: object, source: Source, __: object) -> pd.Series:
        return forecast.predictions[number_of(source)]

    predicted = np.full(analysis.record.observation.count, np.nan)
    for share in analysis.record.shares:
        predicted[share.columns], _ = next(predict(own, share, analysis.time, predictions))

    rows = analysis.feedback.rows
    rows = rows[(rows["status"] <= Status.WITHHELD) & np.isfinite(rows["forecast"])]
    misfits: list[float | None] = []
    for number, source in enumerate(analysis.sources):
        scored = rows[rows["source"] == number]
        gaps = scored["value"].to_numpy() - predicted[scored["column"]]
        if source.period:
            gaps -= source.period * np.round(gaps / source.period)
        gaps = gaps[np.isfinite(gaps)]
        misfits.append(float(np.sqrt(np.mean(gaps**2))) if len(gaps) else None)
    return misfits
