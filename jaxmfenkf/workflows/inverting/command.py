"""`jaxmfenkf invert`. Each round's predictions are stored, so a later call replays the updates and runs the rest."""

import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from jaxmfenkf.core.disk import write_text
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.inversion.rounds import Smoother, TooManyFailures, alphas_of
from jaxmfenkf.inversion.update import Solved
from jaxmfenkf.io.config import Settings
from jaxmfenkf.io.files import check_stamp, stamp
from jaxmfenkf.io.inversions import write_ensemble, write_posterior
from jaxmfenkf.io.observations.sources import names_of
from jaxmfenkf.io.time import clock_attributes
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.stages.tapers import Correlation
from jaxmfenkf.workflows.ensemble_runs import PROGRESS_BAR, Runner, Stopped
from jaxmfenkf.workflows.inverting.diagnosis import Casualties, outliers_among, warn_of_a_poor_fit
from jaxmfenkf.workflows.inverting.inspection import disk_needs, memory_needs
from jaxmfenkf.workflows.inverting.job import InvertJob
from jaxmfenkf.workflows.inverting.predictions import Predictions, Predictor
from jaxmfenkf.workflows.inverting.priors import Rows
from jaxmfenkf.workflows.inverting.targets import Targets
from jaxmfenkf.workflows.resume import EarlierRun, Provenance, Request
from jaxmfenkf.workflows.workplace import Workplace, check_host_memory, open_workplace

logger = logging.getLogger("jaxmfenkf")

# Sets the prior's random draws apart from the rounds'.
_STREAM = 0x9107


def invert(settings: Settings, request: Request, draw: Callable[[Path, Path], None] | None = None) -> dict[str, Any]:
    """Write each round's ensemble and `posterior.nc` to the output folder, and return the summary."""
    job = InvertJob.of(settings, request.source)
    targets = Targets.of(job.config, None)
    targets.check_use()
    check_host_memory(memory_needs(job, targets), "Use fewer members.")
    with open_workplace("invert", job.config, job.setups, request) as workplace:
        provenance = _resumed_or_begun(job, targets, workplace)
        with workplace.runner(provenance) as runner:
            rounds = _Rounds(job, runner, targets)
            rounds.save_status("running")
            summary: dict[str, Any]
            try:
                rounds.run()
            except Stopped as stop:
                logger.error("%s", stop)
                summary = {"status": "failed", "reason": str(stop)}
            else:
                summary = {"status": "ok", "parameters": rounds.write_posterior()}
            rounds.casualties.warn()
            rounds.save_status(str(summary["status"]))
        if summary["status"] == "ok":
            shutil.rmtree(workplace.work / "snapshot", ignore_errors=True)  # No round is left to need it.
            if draw is not None:
                draw(request.out / "posterior.nc", workplace.outputs.stage / "posterior.png")
    return summary | rounds.tally() | {"changes": provenance.changes, "out": str(request.out)}


def _resumed_or_begun(job: InvertJob, targets: Targets, workplace: Workplace) -> Provenance:
    path = workplace.work / "progress.json"
    earlier = None
    if path.exists() and not workplace.request.overwrite:
        stored = json.loads(path.read_text())
        check_stamp(path, stored["stamp"], "inversion")
        earlier = EarlierRun(
            settings=json.loads(stored["stamp"]["configuration"]),
            steps=len(list(workplace.work.glob("round-*.npz"))),
            step_name="round",
            is_finished=stored.get("status") == "ok",
            is_stopped=stored.get("status") == "failed",
        )
    if earlier is None or not earlier.steps:
        workplace.check_disk(disk_needs(job, targets), "use fewer members")

    # The replay depends on the observations, and on the grid of the prior's fields.
    fixed = workplace.other_inputs()
    changeable = {}
    for setup in job.setups:
        restarts = [file for name in setup.config.restarts if (file := setup.file(name))]
        if job.priors.templates:
            fixed[f"{setup.key}.restart.0"] = [restarts.pop(0)]
        if restarts:
            changeable[f"{setup.key}.restart"] = restarts
    now = workplace.ingredients(["state.ignore"], fixed=fixed, changeable=changeable, initial={})
    provenance = workplace.resumed(earlier, now)
    if provenance is not None:
        return provenance
    workplace.outputs.reserve(
        ["posterior.nc", "posterior.png", "rounds", *(["members"] if job.model.calibration else [])]
    )
    workplace.clear()
    return Provenance.of(now)


class _Rounds:
    """ES-MDA over a program. `fits` has the full model's sound predictions in each finished round."""

    def __init__(self, job: InvertJob, runner: Runner, targets: Targets):
        self.job = job
        self.runner = runner
        self.outputs = runner.outputs
        self.predictor = Predictor(job, runner, targets)
        self.stamp = stamp("inversion", job.config.dump())
        seed = job.config.run.seeds[0]
        self.prior = job.priors.draw(job.members, np.random.default_rng([seed, _STREAM]))
        self.smoother = Smoother(jnp.array(self.prior), jax.random.key(seed), job.full_runs, None)
        self.outliers = np.zeros(len(targets.rows), bool)
        self.casualties = Casualties(job.priors)
        self.fits: list[Float[np.ndarray, "runs values"]] = []

    @property
    def living(self) -> Rows:
        return np.asarray(self.smoother.members)[np.asarray(self.smoother.alive)]

    def save_status(self, status: str) -> None:
        write_text(self.outputs.work / "progress.json", json.dumps({"stamp": self.stamp, "status": status}))

    def run(self) -> None:
        alphas = alphas_of(self.job.options.rounds)
        with tqdm(total=len(alphas) + 1, bar_format=PROGRESS_BAR, smoothing=0) as bar:
            for number, alpha in enumerate(alphas, start=1):
                bar.set_description_str(f"round {number} of {len(alphas)}")
                solved = self._round(number, alpha, bar)
                if number == 1:
                    self.smoother.taper = self._taper()
                self.smoother.apply(solved)
            bar.set_description_str("the posterior's fit")
            self._round(len(alphas) + 1, 1.0, bar)
        self.smoother.warn_of_collapse()
        warn_of_a_poor_fit(self.job.priors, self.living, float(self.smoother.misfits[-1]))

    def _round(self, number: int, alpha: float, bar: tqdm) -> Solved:
        """It counts from the moment that its predictions are stored."""
        smoother = self.smoother
        priors = self.job.priors
        members = np.array(smoother.members)
        alive = np.array(smoother.alive)
        ensemble = self.outputs.stage / "rounds" / f"{number - 1:04}.nc"
        write_ensemble(ensemble, priors.domain, priors.named(members[alive]), np.flatnonzero(alive) + 1, self.stamp)
        self.outputs.publish()

        stored = self.outputs.work / f"round-{number}.npz"
        if stored.exists():
            predictions = Predictions.load(stored)
        else:
            chosen = np.asarray(smoother.chosen())
            predictions = self.predictor.predict(
                number, members, alive, chosen, lambda share: bar.update(min(share, number - bar.n))
            )

        targets = self.predictor.targets
        self.outliers = outliers_among(targets, predictions.full, self.job.options.outlier_threshold)
        values = np.where(targets.is_used & ~self.outliers, targets.rows["value"], np.nan)
        observation = Observation(values, error=np.where(targets.is_used, targets.rows["error"], 1))
        try:
            solved = smoother.solve(predictions.full, predictions.cheap, observation, alpha, lambda: predictions.reason)
        except TooManyFailures as error:
            self.runner.stop(str(error))
        finally:
            self.casualties.note(members, alive, np.asarray(smoother.alive))

        if not stored.exists():
            predictions.save(stored)
        shutil.rmtree(self.outputs.work / f"runs-{number}", ignore_errors=True)
        self.fits.append(predictions.full[np.isfinite(predictions.full).any(axis=1)])
        bar.update(number - bar.n)
        return solved

    def _taper(self) -> Float[np.ndarray, "parameters values"] | Correlation | None:
        localization = self.job.options.localization
        priors = self.job.priors
        if isinstance(localization, float) and priors.domain is not None:
            return self.predictor.targets.taper(priors.domain, localization, len(priors.scalars))
        return Correlation() if localization else None

    def write_posterior(self) -> dict[str, dict[str, float]]:
        """Returns each scalar's mean and spread."""
        priors = self.job.priors
        targets = self.predictor.targets
        posterior = priors.named(self.living)
        names = names_of(targets.sources)
        sources = [{"name": name, "units": source.units} for name, source in zip(names, targets.sources, strict=True)]
        write_posterior(
            self.outputs.stage / "posterior.nc",
            priors.domain,
            priors.named(self.prior),
            posterior,
            np.array(self.smoother.misfits),
            targets.rows.assign(status=np.where(self.outliers, Status.OUTLIER, targets.rows["status"])),
            clock_attributes(targets.calendar),
            (self.fits[0], self.fits[-1]),
            self.stamp | {"sources": json.dumps(sources), "changes": json.dumps(self.runner.provenance.changes)},
        )
        self.outputs.publish()
        return {
            name: {"mean": float(posterior[name].mean()), "spread": float(posterior[name].std(ddof=1))}
            for name in posterior
            if priors.by_name[name].length is None
        }

    def tally(self) -> dict[str, Any]:
        smoother = self.smoother
        return {
            "rounds": min(len(self.fits), self.job.rounds),
            "members": int(np.sum(smoother.alive)),
            "runs": [int(count) for count in smoother.runs],
            "failed": int(smoother.failed),
            "outliers": int(self.outliers.sum()),
            "misfits": [float(misfit) for misfit in smoother.misfits],
        }
