"""`jaxmfenkf score`: past forecasts against the observations that have come since, by lead time."""

import dataclasses
import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.config import Settings
from jaxmfenkf.io.files import check_stamp, stamp, write_plain_csv
from jaxmfenkf.io.inputs import input_files
from jaxmfenkf.io.netcdf import open_netcdf
from jaxmfenkf.io.observations.predictions import PredictionReader
from jaxmfenkf.io.observations.sources import Source, names_of
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.workflows.cycling.job import CycleJob
from jaxmfenkf.workflows.cycling.observations import cycles_of, survey_for_sources
from jaxmfenkf.workflows.cycling.parameters import pooled
from jaxmfenkf.workflows.offline.predictions import from_fields, values_of
from jaxmfenkf.workflows.offline.survey import Survey

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger("jaxmfenkf")


def score(
    settings: Settings, forecasts: Sequence[Path], out: Path, overwrite: bool, source: Path | None = None
) -> dict[str, Any]:
    """Write `skill.csv` and `skill.png`, and return the summary. `forecasts` are the folders of `forecast`."""
    job = CycleJob.of(settings, source)
    if not job.config.observations:
        raise InputError("There are no [[observations]] to score the forecasts against.")
    with claim(out, "score", overwrite=overwrite, inputs=input_files(job.config, source)) as outputs:
        outputs.reserve(["skill.csv", "skill.png"])
        survey = survey_for_sources(job.config, job.given, job.first_fields(), job.config.observations)
        sources = survey.read_sources(dated=job.timetable.is_dated)
        pairs: list[pd.DataFrame] = []
        for folder in dict.fromkeys(path.resolve() for path in forecasts):
            with open_netcdf(folder / "forecast.nc") as dataset:
                check_stamp(folder / "forecast.nc", dataset.attrs, "forecast")
                pairs += _Forecast(job, survey, folder, dataset).against(sources)
        if not pairs:
            raise InputError("No observation lies within these forecasts yet. Score them once some have come.")
        skill = _by_lead(pd.concat(pairs).dropna(subset="mean"))
        write_plain_csv(outputs.stage / "skill.csv", skill)

        from jaxmfenkf.plots.files import save
        from jaxmfenkf.plots.forecasts import plot_scores

        units = dict(zip(names_of(sources), (own.units for own in sources), strict=True))
        figure = plot_scores(skill, units, str(job.options.interval))
        save(figure, outputs.stage / "skill.png", stamp("skill", job.config.dump()))
    return {"status": "ok", "skill": json.loads(skill.to_json(orient="records")), "out": str(out)}


@dataclasses.dataclass
class _Forecast:
    job: CycleJob
    survey: Survey
    folder: Path
    dataset: "xr.Dataset"

    def against(self, sources: Sequence[Source]) -> Iterator[pd.DataFrame]:
        """For each source and lead, its rows with their `value` and `error`, and the forecast's `mean` and `spread`."""
        first = int(self.dataset.attrs["first_cycle"])
        timetable = dataclasses.replace(self.job.timetable, cycles=first + self.dataset.sizes["time"])
        if not np.allclose(self.dataset["time"].values[0], timetable.time(first + 1).number, rtol=1e-12):
            raise InputError(f"{self.folder} is a forecast of another run. Give the configuration that made it.")
        partners = self.survey.partners(sources)
        for number, (source, name) in enumerate(zip(sources, names_of(list(sources)), strict=True)):
            with_slots = bool(source.config.predicted and self.dataset.attrs["with_slots"])
            leads = cycles_of(source, timetable, with_slots) - first
            is_scored = (leads > 0) & (source.rows["status"] == Status.USED)
            for lead, rows in source.rows[is_scored].groupby(leads[is_scored]):
                own = dataclasses.replace(source, rows=rows)
                if source.config.predicted:
                    mean, spread = self._from_tables(own, number, int(lead))
                else:
                    mean, spread = self._from_fields(own, partners[number], int(lead))
                if source.period:
                    mean = mean - source.period * np.round((mean - rows["value"]) / source.period)
                yield rows[["value", "error"]].assign(source=name, lead=lead, mean=mean, spread=spread)

    def _from_tables(self, source: Source, number: int, lead: int) -> np.ndarray:
        reader = PredictionReader(source.readings)
        time = self.job.timetable.time(int(self.dataset.attrs["first_cycle"]) + lead)
        name = self.job.predicted_files[number].lstrip("/")
        ensembles = []
        for level in sorted((self.folder / "tables" / f"{lead:04}").glob("level-*")):
            paths = sorted(member / name for member in level.iterdir())
            ensembles.append(np.array([reader.read(path, source.rows.index.to_numpy(), time) for path in paths]))
        if not ensembles:
            raise InputError(f"{self.folder} has no {name}, since no source had that when the forecast was made.")
        return np.array([pooled([own[:, row] for own in ensembles]) for row in range(len(source.rows))]).T

    def _from_fields(self, source: Source, partner: str | None, lead: int) -> tuple[np.ndarray, np.ndarray]:
        """What an operator or a turning makes of the mean has no spread that the file could give."""
        names = json.loads(self.dataset.attrs["names"])
        principal = self.survey.parts.principal
        points = {name: source.rows[name].to_numpy() for name in source.places}
        layout = self.survey.domain.layouts[str(source.field)]
        wanted = values_of(source, layout, partner, np.arange(len(source.rows)), points)
        assert wanted is not None

        def moment(kind: str) -> np.ndarray:
            def field(name: str) -> np.ndarray:
                if f"{kind}:{name}" not in names:
                    raise InputError(f"{self.folder} has no forecast of {name}. It has only the analysed fields.")
                return self.dataset[names[f"{kind}:{name}"]][lead - 1].values

            return from_fields(principal, wanted, field)

        if source.config.operator or partner:
            return moment("mean"), np.full(len(source.rows), np.nan)
        return moment("mean"), moment("spread")


def _by_lead(pairs: pd.DataFrame) -> pd.DataFrame:
    """The CRPS is that of a normal distribution with the spread and the error together (Gneiting et al. 2005)."""
    gap = pairs["mean"] - pairs["value"]
    deviation = np.hypot(pairs["spread"], pairs["error"])
    z = gap / deviation
    crps = deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    terms = pairs[["source", "lead"]].assign(
        bias=gap, misfit=gap**2, spread=pairs["spread"] ** 2, error=pairs["error"] ** 2, crps=crps
    )
    groups = terms.groupby(["source", "lead"])
    skill = groups.mean()
    skill[["misfit", "spread", "error"]] **= 0.5
    skill.insert(0, "count", groups.size())
    return skill.reset_index()
