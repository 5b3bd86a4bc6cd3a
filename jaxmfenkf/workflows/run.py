"""`jaxmfenkf run`: one experiment, streamed to disk, that can be resumed and continued."""

import hashlib
import json
import logging
import shutil
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxmfenkf.assimilation import assimilate_in_chunks, compile_chunk, start
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.batches import check_memory, scores_of
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.io.checkpoints import Checkpoint, restore_state
from jaxmfenkf.io.config import first_difference
from jaxmfenkf.io.files import exclusive, stamp
from jaxmfenkf.io.inputs import input_digests
from jaxmfenkf.io.results import Labels, arrays_of, history_of, write_result
from jaxmfenkf.io.schema import Config
from jaxmfenkf.models.external import ExternalModel
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import Result
from jaxmfenkf.workflows.build import Builder
from jaxmfenkf.workflows.devices import spread_over_devices
from jaxmfenkf.workflows.problems import time_unit_of

logger = logging.getLogger("jaxmfenkf")

# What may differ between a stored run and its continuation. The observations are compared by their content.
_FREE_KEYS = ["problem.cycles", "problem.spinup", "problem.observations", "problem.truth", "problem.table"]
_FREE_KEYS += ["run.checkpoint_every", "run.devices", "sweep", "tune"]
_LOST_RATIO = 1.5


def run(
    config: Config, out: Path, *, resume: bool = False, overwrite: bool = False, progress: bool = True
) -> dict[str, Any]:
    """Run every seed, write `result.nc` to `out`, and return the summary."""
    path, store = out / "result.nc", out / "checkpoint"
    if resume and overwrite:
        raise InputError("Give --resume or --overwrite, not both.")
    for existing in (path, out / "summary.png"):
        if existing.exists() and not (resume or overwrite):
            raise InputError(
                f"{existing} already exists. Choose another --out, --resume to continue it, or --overwrite."
            )
    filter, problem = Builder().cell(config)
    check_memory(filter, problem)
    full = config.dump()
    full["problem"] |= {"cycles": problem.cycles, "spinup": problem.spinup}

    with exclusive(out):
        base = path if resume and path.exists() else None
        checkpoints = [Checkpoint(store / f"seed-{seed}", base, seed) for seed in config.run.seeds]
        if overwrite:
            for checkpoint in checkpoints:
                shutil.rmtree(checkpoint.folder, ignore_errors=True)
        inputs = input_digests(config)
        _load(checkpoints, full, inputs, problem, out)
        _advance(filter, problem, config, stamp("result", full) | {"inputs": inputs}, checkpoints, progress)
        summary = _summarize(filter, problem, checkpoints)
        attributes = stamp("result", full) | {"spinup": problem.spinup, "summary": json.dumps(summary)}
        labels = Labels(problem, config.problem.start, time_unit_of(config.problem))
        write_result(path, [checkpoint.track(filter.lag) for checkpoint in checkpoints], labels, attributes, filter.lag)
        for checkpoint in checkpoints:
            shutil.rmtree(checkpoint.folder, ignore_errors=True)
        if store.is_dir() and not any(store.iterdir()):
            store.rmdir()
    return summary | {"out": str(out)}


class _Fingerprint:
    """A running digest of the observations. It ignores their columns, which shift when a new station appears."""

    def __init__(self, problem: Problem):
        self.observations: Any = problem.observations
        self.times, self.done = problem.times, 0
        self.hasher = hashlib.sha256(b"no truth" if problem.truth is None else b"truth")

    def up_to(self, cycles: int) -> str:
        for cycle in range(self.done + 1, cycles + 1):
            record = self.observations.record(cycle)
            present = ~np.isnan(record.values)
            self.hasher.update(np.float32(self.times[cycle - 1]).tobytes())
            for field in (record.values, record.indices, record.points, record.error):
                if field is not None:
                    entries = np.asarray(field)[present] if np.ndim(field) else np.full(present.sum(), field)
                    self.hasher.update(entries.astype("<f4").tobytes())
        self.done = cycles
        return self.hasher.hexdigest()


def _load(
    checkpoints: list[Checkpoint], full: dict[str, Any], inputs: dict[str, str], problem: Problem, out: Path
) -> None:
    advice = "Choose another --out, or --overwrite it."
    for checkpoint in checkpoints:
        checkpoint.load()
        if not checkpoint.notes:
            if checkpoint.base is not None:
                raise InputError(f"{out} holds a run without seed {checkpoint.seed}. {advice}")
            continue
        if difference := first_difference(json.loads(checkpoint.notes["configuration"]), full, _FREE_KEYS):
            raise InputError(f"{out} holds a different experiment: {difference}. {advice}")
        # Reduced states mean nothing in another basis.
        for key, content in checkpoint.notes["inputs"].items():
            if key.endswith((".snapshots", ".path")) and inputs.get(key) != content:
                raise InputError(f"{out} holds a different experiment: the content of {key} has changed. {advice}")
        if checkpoint.cycles > problem.cycles:
            raise InputError(
                f"{out} already has {checkpoint.cycles} cycles, more than the {problem.cycles} asked for. {advice}"
            )
        if checkpoint.notes["observations"] != _Fingerprint(problem).up_to(checkpoint.cycles):
            raise InputError(f"The observations of the {checkpoint.cycles} cycles in {out} have changed. {advice}")


def _chunk_length(filter: Filter, problem: Problem, ensembles: bool) -> int:
    if isinstance(problem.model, ExternalModel):
        return 1 if problem.cycles <= 100 else 10
    size = problem.model.grid.size
    in_memory = 2**23 // (size * (3 + filter.members * ensembles))
    return max(1, min(max(25, 200_000 // size), in_memory, 1000, problem.cycles))


def _advance(
    filter: Filter,
    problem: Problem,
    config: Config,
    common_notes: dict[str, Any],
    checkpoints: list[Checkpoint],
    progress: bool,
) -> None:
    pending = [c for c in checkpoints if c.cycles < problem.cycles and not c.notes.get("diverged_at")]
    if not pending:
        return
    keep = ["mean", "uncertainty", *["ranks"] * config.run.ranks, *["ensembles"] * config.run.ensembles]
    chunk = config.run.checkpoint_every or _chunk_length(filter, problem, config.run.ensembles)
    sharded = spread_over_devices(filter, problem, config.run.devices)
    total, done = problem.cycles * len(checkpoints), sum(checkpoint.cycles for checkpoint in checkpoints)
    with tqdm(total=total, initial=done, desc="compiling", unit="cycle", disable=not progress) as bar:
        compile_chunk(*sharded, chunk=chunk, keep=keep)
        bar.unpause()
        for checkpoint in pending:
            bar.set_description(f"seed {checkpoint.seed}")
            key, fingerprint = jax.random.key(checkpoint.seed), _Fingerprint(problem)
            state = restore_state(checkpoint.state, start(filter, problem, key)) if checkpoint.cycles else None
            began = time.perf_counter()
            for result in assimilate_in_chunks(*sharded, key, chunk=chunk, keep=keep, state=state):
                seconds = checkpoint.notes.get("seconds", 0) + time.perf_counter() - began
                finite = result.history.finite
                healthy = len(finite) if finite.all() else int(np.argmin(finite))
                notes = common_notes | {
                    "cycles": checkpoint.cycles + healthy,
                    "diverged_at": 0 if finite.all() else checkpoint.cycles + healthy + 1,
                    "failed_member": -1 if finite.all() else int(result.history.failed_member[healthy]),
                    "observations": fingerprint.up_to(checkpoint.cycles + healthy),
                    "seconds": seconds,
                }
                checkpoint.append(arrays_of(result, problem), result.state, notes)
                bar.update(healthy)
                began = time.perf_counter()


def _summarize(filter: Filter, problem: Problem, checkpoints: list[Checkpoint]) -> dict[str, Any]:
    seeds = []
    for checkpoint in checkpoints:
        series, failure = checkpoint.series(), checkpoint.notes["diverged_at"]
        entry: dict[str, Any] = {
            "seed": checkpoint.seed,
            "diverged_at": failure or None,
            "seconds": checkpoint.notes["seconds"],
        }
        entry |= {name: int(series[name].sum()) for name in ("used", "missing", "rejected")}
        if failure:
            _report_divergence(filter, problem, checkpoint)
        else:
            entry |= _scores(filter, problem, series) | {"lost": _warn_if_lost(series, problem.spinup, checkpoint.seed)}
            entry |= {name: float(x[-1]) for name, x in series.items() if name.startswith("parameter_")}
        seeds.append(entry)

    def average(name: str) -> float | None:
        values = [entry.get(name) for entry in seeds]
        return None if None in values else float(np.mean(values))  # type: ignore[arg-type]

    failures = [entry["diverged_at"] for entry in seeds if entry["diverged_at"]]
    counts = {name: seeds[0][name] for name in ("used", "missing", "rejected")}
    scores = dict.fromkeys(["rmse", "spread", *seeds[0]]).keys() - {"seed", "diverged_at", "lost", *counts}
    return {
        "status": "diverged" if failures else "ok",
        **{name: average(name) for name in sorted(scores)},
        "cycles": problem.cycles,
        "diverged_at": min(failures, default=None),
        "observations": counts,
        "seeds": seeds,
    }


def _scores(filter: Filter, problem: Problem, series: dict[str, np.ndarray]) -> dict[str, float | None]:
    result = Result(None, None, None, None, history_of(series), None, problem.spinup, filter.lag)  # type: ignore[arg-type]
    scores = jax.device_get(jax.jit(scores_of)(result))
    return {name: float(x) if np.isfinite(x) else None for name, x in scores.items() if name != "diverged_at"}


def _report_divergence(filter: Filter, problem: Problem, checkpoint: Checkpoint) -> None:
    member, cycle = checkpoint.notes["failed_member"], checkpoint.notes["diverged_at"]
    cause, remedy = "The run blew up", "Try more members or less inflation."
    if member >= 0 and isinstance(problem.model, ExternalModel):
        cause, remedy = f"Member {member}'s forecast failed", "Check the model on that member's state."
    elif filter.localization is None and problem.model.grid.size > filter.members:
        remedy = "Try localization (filter.localization), more members, or less inflation."
    logger.error(
        "%s in cycle %d (seed %d); the %d cycles before it are kept. %s",
        cause,
        cycle,
        checkpoint.seed,
        cycle - 1,
        remedy,
    )


def _warn_if_lost(series: dict[str, np.ndarray], spinup: int, seed: int) -> bool:
    """Look at all scored cycles and at their last third, since a filter may lose the truth late."""
    cycles = len(series["used"])
    for first in (spinup, cycles - (cycles - spinup + 2) // 3):
        misfit, expected, used = (series[name][first:].sum() for name in ("misfit", "expected_misfit", "used"))
        if used and misfit / expected > _LOST_RATIO + 4 * np.sqrt(2 / used):
            logger.warning(
                "The filter seems to have lost the truth (seed %d): from cycle %d, squared innovations are %.1f times "
                "what it predicts. Try more inflation or filter.adaptive, localization, or more members, "
                "and check the observation errors.",
                seed,
                first + 1,
                misfit / expected,
            )
            return True
    return False
