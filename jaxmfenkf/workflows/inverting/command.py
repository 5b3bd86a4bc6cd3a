"""`jaxmfenkf invert`. Each round's predictions are stored, so a later call replays the updates and runs the rest."""

import dataclasses
import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxmfenkf.core.disk import atomic, write_text
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.inversion.rounds import Smoother, TooManyFailures, alphas_of
from jaxmfenkf.io.config import Settings, first_difference, validate
from jaxmfenkf.io.files import check_stamp, stamp
from jaxmfenkf.io.inputs import input_digests, input_files
from jaxmfenkf.io.inversions import write_ensemble, write_posterior
from jaxmfenkf.io.observations.sources import names_of
from jaxmfenkf.io.outputs import Outputs, claim, may_replace
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.stores import remove_store
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.programs.pool import open_pool
from jaxmfenkf.stages.correlation import Correlation
from jaxmfenkf.workflows.inverting.priors import Priors
from jaxmfenkf.workflows.inverting.record import Left, Record
from jaxmfenkf.workflows.programs import Run, check_program, filled, inside_folder
from jaxmfenkf.workflows.running import Runner, free_keys, linked, warning_once

logger = logging.getLogger("jaxmfenkf")


def _configured(settings: Settings) -> tuple[Config, Priors]:
    config = validate(settings)
    if config.model is None or config.invert is None or not config.observations:
        lacking = "[model]" if config.model is None else "[invert]" if config.invert is None else "[[observations]]"
        raise InputError(
            f"{lacking} is missing. `invert` needs a program in [model], priors in [invert], and observations."
        )
    for name in {"filter", "problem", "cycle"} & set(settings):
        raise InputError(f"[{name}] does not apply to `invert`. Remove it.")
    if config.model.emulator:
        raise InputError("An emulator learns from cycles, and `invert` has none. Give a cheaper program, or no level.")
    if len(config.model.levels) > 1:
        raise InputError("`invert` takes one cheaper program. Keep one of [[model.levels]].")
    priors = Priors.of(config)
    programs = [config.model, *config.model.levels]
    for depth, program in enumerate(programs):
        key = "model.levels.0" if depth else "model"
        check_program(program, key, {"member": 1, "round": 1, **dict.fromkeys(priors.scalars, 1.0)})
        if not all(x.predicted for x in config.observations) and not (program.forecast or program.restart):
            raise InputError(
                f"Say what the program predicts: each source needs `predicted`, or a `field` of {key}.forecast."
            )
    texts = [
        *config.model.command,
        *((Path(str(config.model.folder), x)).read_text(errors="replace") for x in config.model.templates),
    ]
    for name in priors.scalars:
        if name in ("member", "round") or not any(f"{{{name}}}" in text or f"{{{name}:" in text for text in texts):
            raise InputError(
                f"The program never gets {name}. Put {{{name}}} in model.command or in one of model.templates, or "
                "give it a length to make it a field."
            )
    if isinstance(config.invert.localization, float) and priors.domain is None:
        raise InputError('invert.localization is a radius, and no prior is a field. Use "adaptive", or none.')
    return config, priors


@dataclasses.dataclass
class _Job:
    config: Config
    priors: Priors
    runner: Runner
    home: Path
    record: Record

    @property
    def work(self) -> Path:
        return self.runner.outputs.work

    def _run(self, number: int, depth: int, member: int, row: np.ndarray) -> tuple[Run, list[str | None]]:
        program: Any = [self.config.model, *self.config.model.levels][depth]  # type: ignore[union-attr]
        label = f"{'level-1/' * depth}member-{member + 1:03}"
        place, words = (
            self.work / f"runs-{number}" / label,
            {"member": member + 1, "round": number, **self.priors.words(row)},
        )
        inputs = {}
        if self.priors.templates:
            inputs = {program.restart: place / f"input{Path(program.restart).suffix}"}
            if not (place / "done").exists():
                remove_store(inputs[program.restart])
                self.priors.write_fields(depth, row, inputs[program.restart])
        sources = self.record.sources
        columns = [x.config.predicted and filled(inside_folder(x.config.predicted, self.home), words) for x in sources]
        forecast = None if all(columns) else filled(program.forecast or program.restart, words)
        needed = [
            (name, x.readings.table.outline(), x.rows["status"].to_numpy() == Status.USED)
            for name, x in zip(columns, sources, strict=True)
            if name
        ]
        left = Left(forecast, [x.config.field for x in sources if x.config.field and not x.config.predicted], needed)
        outputs = [name for name in (forecast, *columns) if name]
        return Run(label, program, words, place, inputs, outputs, left, self.runner.outputs.folder.absolute()), columns

    def predictions(self, number: int, smoother: Smoother, bar: tqdm) -> dict[str, Any]:
        """The chosen members' by the full model, all members' by the cheap one, and the first reason for a failure."""
        rows, alive = np.asarray(smoother.members), np.asarray(smoother.alive)
        members = [np.asarray(smoother.chosen()), np.arange(len(rows))][: len(smoother.runs)]
        wanted = [
            (depth, slot, int(member))
            for depth, own in enumerate(members)
            for slot, member in enumerate(own)
            if alive[member]
        ]
        runs = [self._run(number, depth, member, rows[member]) for depth, _, member in wanted]
        endings = self.runner.run(
            [run for run, _ in runs], f"round-{number}", lambda _: bar.update(min(1 / len(runs), number - bar.n))
        )
        found: dict[str, Any] = {
            "reason": next((f"{x.label}: {x.faults[-1][0]}" for x in endings if x.notes is None and x.faults), "")
        }
        predicted = [np.full((len(own), len(self.record.rows)), np.nan) for own in members]
        for (depth, slot, _), (run, columns), ending in zip(wanted, runs, endings, strict=True):
            forecast = None if all(columns) else run.done / run.outputs[0]
            if ending.notes is None or (depth and not (self.work / "forecast").exists() and forecast):
                continue
            if forecast and not (self.work / "forecast").exists():
                self.record = Record.of(self.config, forecast)
                linked(forecast, self.work / "forecast")
            predicted[depth][slot] = self.record.predictions(
                depth, forecast, [run.done / name if name else None for name in columns]
            )
            if (run.done / ".kept").exists():
                linked(run.done / ".kept", self.runner.outputs.stage / "kept" / f"round-{number}" / run.label)
        return found | dict(zip(("full", "cheap"), predicted, strict=False))


def invert(
    settings: Settings,
    out: Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    source: Path | None = None,
    draw: Callable[[Path, Path], None] | None = None,
) -> dict[str, Any]:
    """Write each round's ensemble and `posterior.nc` to `out`, and return the summary."""
    replacing = may_replace(resume, overwrite)
    config, priors = _configured(settings)
    record = Record.of(config, None)
    with (
        claim(
            out, "invert", overwrite=replacing, inputs=input_files(config, source), settings=config.dump()
        ) as outputs,
        warning_once(),
    ):
        notes = _begin(outputs, config, resume, overwrite)
        if (outputs.work / "forecast").exists():
            record = Record.of(config, outputs.work / "forecast")
        with open_pool(scheduler, config.cluster, workers, outputs.work) as pool:
            job = _Job(
                config,
                priors,
                Runner(outputs, pool),
                source.absolute().parent if source else Path.cwd(),
                record,
            )
            summary = _rounds(job, notes["stamp"])
        write_text(outputs.work / "progress.json", json.dumps(notes | {"status": summary["status"]}))
        outputs.publish()
        if draw and summary["status"] == "ok":
            draw(out / "posterior.nc", outputs.stage / "posterior.png")
    return summary | {"out": str(out)}


def _begin(outputs: Outputs, config: Config, resume: bool, overwrite: bool) -> dict[str, Any]:
    path, notes = (
        outputs.work / "progress.json",
        {"stamp": stamp("inversion", config.dump()), "inputs": input_digests(config)},
    )
    stored = json.loads(path.read_text()) if path.exists() and not overwrite else None
    if stored is not None:
        check_stamp(path, stored["stamp"], "inversion")
        if stored.get("status") == "ok" and not resume:
            raise InputError(
                f"{outputs.folder} already holds a finished run. Choose another --out, or pass --overwrite."
            )
        free = ["cluster", *free_keys(config, stopped=stored.get("status") == "failed")]
        difference = first_difference(json.loads(stored["stamp"]["configuration"]), config.dump(), free)
        difference = difference or (
            "a file of observations has changed" if stored["inputs"] != notes["inputs"] else None
        )
        if difference and any(outputs.work.glob("round-*.npz")):
            raise InputError(
                f"{outputs.folder} holds a different run: {difference}. Choose another --out, or --overwrite it."
            )
        outputs.overwrite, stored = True, None if difference else stored
    outputs.reserve(["posterior.nc", "posterior.png", "rounds"])
    if stored is None:
        outputs.supersede()
        shutil.rmtree(outputs.work, ignore_errors=True)
        outputs.publish()
    outputs.overwrite = True
    write_text(path, json.dumps(notes))
    return notes


def _rounds(job: _Job, attributes: dict[str, Any]) -> dict[str, Any]:
    """After the last update the members run once more, to show their fit."""
    config, priors, outputs = job.config, job.priors, job.runner.outputs
    options: Any = config.invert
    levels, seed = config.model.levels, config.run.seeds[0]  # type: ignore[union-attr]
    count = options.members or (levels[0].members if levels and "members" in levels[0].model_fields_set else 100)
    first = priors.draw(count, np.random.default_rng([seed, 0x9107]))
    smoother = Smoother(jnp.array(first), jax.random.key(seed), min(options.full_runs, count) if levels else None, None)
    alphas, fits, status = alphas_of(options.rounds), [], {"status": "ok"}
    with tqdm(
        total=len(alphas) + 1,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left",
        smoothing=0,
    ) as bar:
        for number, alpha in enumerate([*alphas, 1.0], start=1):
            bar.set_description_str(
                f"round {number} of {len(alphas)}" if number <= len(alphas) else "the posterior's fit"
            )
            bar.n = number - 1
            members = np.array(smoother.members)[np.asarray(smoother.alive)]
            write_ensemble(
                outputs.stage / "rounds" / f"{number - 1:04}.nc",
                priors.domain,
                priors.named(members),
                np.flatnonzero(smoother.alive) + 1,
                attributes,
            )
            outputs.publish()
            stored = job.work / f"round-{number}.npz"
            found = (
                dict(np.load(stored, allow_pickle=False)) if stored.exists() else job.predictions(number, smoother, bar)
            )
            rows = job.record.rows
            used = rows["status"].to_numpy() == Status.USED
            observation = Observation(np.where(used, rows["value"], np.nan), error=np.where(used, rows["error"], 1))
            try:
                solved = smoother.solve(
                    found["full"],
                    found.get("cheap"),
                    observation,
                    alpha,
                    lambda found=found: str(found["reason"]) or "a prediction is NaN.",  # type: ignore[misc]
                )
            except TooManyFailures as error:
                status = {
                    "status": "failed",
                    "reason": f"{error} The logs are in {outputs.folder / 'logs'}. "
                    "Mend the cause, and go on with --resume.",
                }
                logger.error("%s", status["reason"])
                break
            with atomic(stored) as temporary:
                np.savez(temporary, **found)
            shutil.rmtree(job.work / f"runs-{number}", ignore_errors=True)
            fits.append(_fit(found))
            if number == 1:
                smoother.taper = _taper(job)
            if number <= len(alphas):
                smoother.apply(solved)
        else:
            smoother.warn_of_collapse()
            posterior = priors.named(np.asarray(smoother.members)[np.asarray(smoother.alive)])
            sources = [
                {"name": name, "units": x.units}
                for name, x in zip(names_of(job.record.sources), job.record.sources, strict=True)
            ]
            write_posterior(
                outputs.stage / "posterior.nc",
                priors.domain,
                priors.named(first),
                posterior,
                np.array(smoother.misfits),
                rows,
                (fits[0], fits[-1]),
                attributes | {"sources": json.dumps(sources)},
            )
            status["parameters"] = {
                x: {"mean": float(posterior[x].mean()), "spread": float(posterior[x].std(ddof=1))}
                for x in priors.scalars
            }  # type: ignore[assignment]
            bar.n = bar.total
    tally = {
        "runs": [int(x) for x in smoother.runs],
        "failed": int(smoother.failed),
        "misfits": [float(x) for x in smoother.misfits],
    }
    return status | {"rounds": min(len(fits), len(alphas)), "members": int(np.sum(smoother.alive))} | tally


def _fit(found: dict[str, Any]) -> np.ndarray:
    """The predictions of the full model's runs that did not fail."""
    return found["full"][np.isfinite(found["full"]).any(axis=1)]


def _taper(job: _Job) -> Any:
    localization = job.config.invert.localization  # type: ignore[union-attr]
    if isinstance(localization, float):
        return job.record.taper(job.priors.domain, localization, len(job.priors.scalars))  # type: ignore[arg-type]
    return Correlation() if localization else None
