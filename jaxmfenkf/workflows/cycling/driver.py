"""One cycle after another: forecast, accept, analyse, record."""

import logging
import time
from collections.abc import Callable, Mapping

import numpy as np

from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.cycles import CycleRecord, SourceNote, statistics_of
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.workflows.cycling import free_run
from jaxmfenkf.workflows.cycling.analysis import CycleAnalysis, TooFewMembers, UnsoundForecasts
from jaxmfenkf.workflows.cycling.emulator import EmulatedForecasts, Emulation
from jaxmfenkf.workflows.cycling.folder import CycleFolder, Progress
from jaxmfenkf.workflows.cycling.forecasts import Forecast, Forecaster, ProgramForecasts
from jaxmfenkf.workflows.cycling.job import CycleJob
from jaxmfenkf.workflows.cycling.observations import Schedule, ScheduledSource, survey_for_sources
from jaxmfenkf.workflows.cycling.parameters import pooled
from jaxmfenkf.workflows.ensemble_runs import Runner
from jaxmfenkf.workflows.offline.analysis import FileAnalysis
from jaxmfenkf.workflows.offline.stations import Estimate, check_stations

logger = logging.getLogger("jaxmfenkf")

# Collapse is judged over the latest cycles: at least two, and as many as give this many values, up to ten.
_FEWEST_VALUES = 10
_MOST_CYCLES = 10


class Driver:
    def __init__(self, job: CycleJob, folder: CycleFolder, progress: Progress, runner: Runner):
        self.job = job
        self.folder = folder
        self.progress = progress
        self.runner = runner
        self.forecaster = Forecaster(job, folder, progress, runner, self._predicted_sources)
        self.emulation = Emulation(self.forecaster, job.model.emulator) if job.model.emulator else None
        self.schedule: Schedule | None = None
        self._first_predicted: dict[int, ScheduledSource] = {}
        self._sizes: dict[str, int] = {}
        # The last cycle's forecasts, by the members' names.
        self.latest: Mapping[str, Forecast] = {}

    def read_sources(self) -> None:
        """Of a run that has cycles already, unless they are as they were last read. Late rows are reported."""
        if not self.progress.history or (self.schedule is not None and not self.schedule.is_outdated()):
            return
        name = self.progress.ensembles.principal[0]
        member = Restarts.of([self.folder.start(self.progress) / name], None, self.job.description(0))
        config = self.job.config
        survey = survey_for_sources(config, member, self.progress.fields, config.observations)
        check_stations([own for own in config.stations if own.field in survey.domain.layouts], survey.domain)
        self.schedule = Schedule.read(survey, self.job.timetable, bool(self.progress.with_slots))
        self.schedule.note_late_rows(self.progress.history, self.progress.sources)

    def _predicted_sources(self, forecast: Restarts) -> Mapping[int, ScheduledSource]:
        """In the first cycle they are read ahead of the rest, so that a trial run can be held against them."""
        numbers = list(self.job.predicted_files)
        if self.schedule is not None:
            return {number: self.schedule.sources[number] for number in numbers}
        if not self._first_predicted:
            sources = [self.job.config.observations[number] for number in numbers]
            survey = survey_for_sources(self.job.config, forecast, self.job.first_fields(), sources)
            schedule = Schedule.read(survey, self.job.timetable, bool(self.progress.with_slots))
            self._first_predicted = dict(zip(numbers, schedule.sources, strict=True))
        return self._first_predicted

    def advance(
        self, finished: Callable[[int], object], before_saving: Callable[[], object] | None = None
    ) -> FileAnalysis:
        """One cycle. It counts from the moment that `progress.json` is replaced.

        Args:
            finished: gets a member's depth whenever its run ends.
            before_saving: is called once the cycle's files are there.
        """
        cycle = self.progress.cycles + 1
        began = time.monotonic()
        forecasts: ProgramForecasts | EmulatedForecasts
        if self.emulation is None:
            forecasts = ProgramForecasts(self.forecaster, cycle, self.forecaster.members(), finished)
        else:
            forecasts = self.emulation.forecast(cycle, finished)
        config = self.emulation.config if self.emulation else self.job.config

        while True:
            halfway = time.monotonic()
            try:
                step = CycleAnalysis(self.job, config, self.folder, self.progress, cycle, forecasts.survivors())
                survey = step.survey()
                if self.schedule is None:
                    self.schedule = Schedule.read(survey, self.job.timetable, bool(self.progress.with_slots))
                step.check_wells(self.schedule)
                break
            except UnsoundForecasts as faults:
                forecasts.reject(faults.reasons)
            except TooFewMembers as shortage:
                self.runner.stop(f"Stopped in cycle {cycle}: {shortage}. First, {forecasts.first_failure()}")
        analysis = step.run(survey, self.schedule, self.runner.pool, self._sizes)

        tallies = [forecasts.tally(depth) for depth in range(len(self.job.setups))]
        record = CycleRecord(
            **statistics_of(analysis.feedback),
            time=self.job.timetable.time(cycle).number,
            forecasts=[tally.forecasts for tally in tallies],
            failed=[tally.failed for tally in tallies],
            retried=[tally.retried for tally in tallies],
            program_seconds=[tally.seconds for tally in tallies],
            forecast_seconds=halfway - began,
            analysis_seconds=time.monotonic() - halfway,
            checksums=[source.checksum(cycle) for source in self.schedule.sources],
            free_misfit=self._advance_free_run(step, analysis),
            stations=self._stations(step, analysis),
            parameters=self._advance_parameters(analysis, cycle),
        )
        self._note_sources(record, analysis)
        self.latest = step.forecasts
        self.progress.history.append(record)
        self.progress.revision = ""
        self.progress.fields = survey.updated
        self.progress.digests = {name: own.digest for name, own in step.forecasts.items() if own.digest}
        self.progress.stopped = None
        if before_saving is not None:
            before_saving()
        self.folder.save(self.progress)
        _warn_of_collapse(self.progress)
        return analysis

    def _note_sources(self, record: CycleRecord, analysis: FileAnalysis) -> None:
        """Those that the configuration no longer has come last, and keep their place in every record."""
        notes = self.progress.sources
        for number, (own, source) in enumerate(zip(analysis.feedback.sources, analysis.sources, strict=True)):
            note = SourceNote(
                name=own["name"], field=own["field"], units=own["units"], period=own["period"], use=source.config.use
            )
            if number < len(notes):
                notes[number].update(note)
            else:
                notes.append(note)
        record.rearrange([number if number < len(analysis.sources) else None for number in range(len(notes))])

    def _advance_free_run(self, step: CycleAnalysis, analysis: FileAnalysis) -> list[float | None]:
        """Returns its misfit to each source."""
        if self.progress.free_run != "running":
            return []
        forecast = step.forecasts.get(self.job.free_name)
        if forecast is None:
            logger.warning("The free run failed in cycle %d. The filter goes on without it.", step.cycle)
            self.progress.free_run = "failed"
            return []
        free_run.pass_on(self.job, forecast, analysis, self.folder.state(step.cycle), step.cycle)
        return free_run.misfits_of(forecast, analysis)

    def _stations(self, step: CycleAnalysis, analysis: FileAnalysis) -> dict[str, Estimate]:
        """One that the program predicts has the forecasts' values, since it is no function of the analysed state."""
        estimates = {}
        for station in self.job.config.stations:
            if not station.predicted:
                estimates[station.name] = analysis.stations[station.name]
                continue
            values = [
                np.array([step.forecasts[name].stations[station.name] for name in names if name in step.forecasts])
                for names in self.progress.ensembles.independent
            ]
            estimates[station.name] = pooled(values)
        return estimates

    def _advance_parameters(self, analysis: FileAnalysis, cycle: int) -> dict[str, Estimate]:
        """Returns their estimates for this cycle."""
        parameters = self.job.parameters
        analysed = parameters.analysed(self.progress.parameters, analysis)
        self.progress.parameters = parameters.advanced(analysed, cycle)
        return parameters.estimates(analysed)


def _warn_of_collapse(progress: Progress) -> None:
    """The spread no longer accounts for the misfits, or has all but vanished."""
    for number, source in enumerate(progress.sources):
        scored = [record for record in progress.history if record.forecast_misfit[number] is not None]
        if not source["use"] or len(scored) < 3 or scored[-1] is not progress.history[-1]:
            continue
        latest = scored[:0:-1][:_MOST_CYCLES]  # The first forecast may well start far off.
        counts = np.array([record.counts[number][Status.USED] for record in latest])
        enough = max(2, int(np.searchsorted(np.cumsum(counts), _FEWEST_VALUES)) + 1)
        if not counts[:enough].any():
            continue
        sizes = np.array(
            [[x.forecast_misfit[number], x.forecast_spread[number], x.error[number]] for x in latest], float
        )
        misfit, spread, error = np.sqrt(np.average(sizes[:enough] ** 2, axis=0, weights=counts[:enough]))
        has_vanished = spread < 0.01 * min(error, scored[0].forecast_spread[number] or 0)
        if has_vanished or misfit > 3 * np.hypot(spread, error):
            logger.warning(
                "%s: the ensemble has collapsed, and no longer responds to these values. "
                "By cycle %d its spread is %.2g, against a misfit of %.2g and an error of %.2g. "
                "Use inflation, localization or more members, or allow for a larger error.",
                source["name"],
                progress.cycles,
                spread,
                misfit,
                error,
            )
