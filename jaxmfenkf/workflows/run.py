"""`jaxmfenkf run`: one experiment, streamed to disk, that can be resumed and continued."""

import hashlib
import itertools
import json
import logging
import operator
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxmfenkf.assimilation import assimilate_in_chunks, compile_chunk, start
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.experiments.memory import check_memory
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.io.catalogue import Labels
from jaxmfenkf.io.checkpoints import FEEDBACK, Checkpoint, restore_state
from jaxmfenkf.io.config import first_difference
from jaxmfenkf.io.feedback import MOST_VALUES, FeedbackTable, entries_of
from jaxmfenkf.io.files import stamp
from jaxmfenkf.io.inputs import input_digests, input_files
from jaxmfenkf.io.outputs import claim, may_replace
from jaxmfenkf.io.results import arrays_of, write_result
from jaxmfenkf.io.schema import Config
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import Result
from jaxmfenkf.workflows.build import Builder
from jaxmfenkf.workflows.devices import spread_over_devices
from jaxmfenkf.workflows.problems import time_unit_of
from jaxmfenkf.workflows.summary import summarize

logger = logging.getLogger("jaxmfenkf")

_FILES = ("result.nc", "summary.png", "observations.nc", "observations.png")
# What may differ between a stored run and its continuation. The observations are compared by their content.
_FREE_KEYS = [
    "problem.cycles",
    "problem.spinup",
    "problem.observations",
    "problem.truth",
    "problem.table",
    "observations",
]
_FREE_KEYS += ["run.checkpoint_every", "run.devices", "run.padding", "sweep", "tune"]


def run(
    config: Config,
    out: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    source: Path | None = None,
    draw: Callable[[Path, Path], None] | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Run every seed, write `result.nc` to `out`, and return the summary. `source` is the configuration's file."""
    replacing = may_replace(resume, overwrite)
    inputs = input_files(config, source)
    with claim(out, "run", overwrite=replacing, inputs=inputs, settings=config.dump()) as outputs:
        outputs.reserve(_FILES, advice="--resume to continue it, or --overwrite")
        builder = Builder()
        filter, problem = builder.cell(config)
        labels = Labels(problem, config.problem.start, time_unit_of(config.problem))
        check_memory(filter, problem)
        full = config.dump()
        full["problem"] |= {"cycles": problem.cycles, "spinup": problem.spinup}

        base = out / "result.nc" if not overwrite and (out / "result.nc").exists() else None
        checkpoints = [Checkpoint(out / "checkpoint" / f"seed-{seed}", base, seed, labels) for seed in config.run.seeds]
        for checkpoint in checkpoints if overwrite else ():
            checkpoint.remove()
        digests = input_digests(config)
        _load(checkpoints, full, digests, problem, out)
        _advance(filter, problem, config, stamp("result", full) | {"inputs": digests}, checkpoints, progress)

        feedback = builder.with_feedback(config)[1]
        summary = summarize(filter, problem, checkpoints)
        summary |= _account(outputs.stage / "observations.nc", feedback, checkpoints[0], stamp("observations", full))
        attributes = stamp("result", full) | {"summary": json.dumps(summary)}
        tracks = [checkpoint.track(filter.lag) for checkpoint in checkpoints]
        write_result(outputs.stage / "result.nc", tracks, labels, attributes, filter.lag)
        outputs.publish()
        for checkpoint in checkpoints:
            checkpoint.remove()
        if draw:
            draw(out / "result.nc", outputs.stage / "summary.png")
        if draw and (config.observations or config.problem.observations) and "counts" in summary:
            draw(out / "observations.nc", outputs.stage / "observations.png")
    return summary | {"out": str(out)}


def _account(
    path: Path, feedback: FeedbackTable | None, first: Checkpoint, attributes: dict[str, Any]
) -> dict[str, Any]:
    """Write what became of each observation in the first seed's run, and sum it up."""
    problem, from_sources = first.labels.problem, feedback is not None
    if problem.observations is None or not _keeps_feedback(problem):
        logger.warning("With more than %d values, observations.nc is not written.", MOST_VALUES)
        return {}
    feedback = feedback or FeedbackTable.of(problem.observations, problem.times, problem.model.grid.names)
    feedback = feedback.settled({name.removeprefix(FEEDBACK): x for name, x in first.feedback().items()}, first.cycles)
    feedback.write(path, first.labels.clock(feedback.rows["time"].to_numpy()), attributes | {"spinup": problem.spinup})
    counts = feedback.counts()
    summary = {"counts": counts, "sources": feedback.by_source(problem.spinup)}
    if from_sources:  # The filter counts the padding of its arrays as missing, and never sees a flagged row.
        others = len(feedback.rows) - counts["used"] - counts["outlier"]
        summary["observations"] = {"used": counts["used"], "missing": others, "rejected": counts["outlier"]}
    return summary


def _keeps_feedback(problem: Problem) -> bool:
    return problem.observations is not None and problem.observations.values.size <= MOST_VALUES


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
            others = jax.tree.leaves(
                [record.indices, record.points, record.error, record.field, record.radius, record.given_status]
            )
            for field in (record.values, *others):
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
    if external_models((filter, problem)):
        return 1 if problem.cycles <= 100 else 10
    size = problem.model.grid.size
    in_memory = 2**23 // (size * (3 + filter.members * ensembles) + 4 * getattr(problem.observations, "count", 0))
    return max(1, min(max(25, 200_000 // size), in_memory, 1000, problem.cycles))


def _joined(results: Iterator[Result], count: int, state: FilterState | None) -> Iterator[Result]:
    """Single cycles, `count` at a time. The state is the last sound one, from which a failed cycle can be run again."""
    while batch := list(itertools.islice(results, count)):
        state = next((x.state for x in reversed(batch) if x.history.finite.all()), state or batch[-1].state)
        whole = jax.tree.map(lambda *rows: np.concatenate(rows), *(replace(x, state=None) for x in batch))
        yield replace(whole, state=state)


def _advance(
    filter: Filter,
    problem: Problem,
    config: Config,
    common_notes: dict[str, Any],
    checkpoints: list[Checkpoint],
    progress: bool,
) -> None:
    for checkpoint in checkpoints:  # An outside model may have failed for a passing reason.
        if checkpoint.notes.get("may_retry") and not checkpoint.notes.get("pieces"):
            checkpoint.notes["diverged_at"] = 0
    outside = bool(external_models((filter, problem)))
    pending = [c for c in checkpoints if c.cycles < problem.cycles and not c.notes.get("diverged_at")]
    if not pending:
        return
    keep = ["mean", "uncertainty", *["ranks"] * config.run.ranks, *["ensembles"] * config.run.ensembles]
    keep += ["observations"] * _keeps_feedback(problem)
    chunk = config.run.checkpoint_every or _chunk_length(filter, problem, config.run.ensembles)
    sharded = spread_over_devices(filter, problem, config.run.devices)
    total, done = problem.cycles * len(checkpoints), sum(checkpoint.cycles for checkpoint in checkpoints)
    with tqdm(total=total, initial=done, desc="compiling", unit="cycle", disable=not progress) as bar:
        compile_chunk(*sharded, chunk=1 if outside else chunk, keep=keep)
        bar.unpause()
        for checkpoint in pending:
            bar.set_description(f"seed {checkpoint.seed}")
            key, fingerprint = jax.random.key(checkpoint.seed), _Fingerprint(problem)
            state = None
            if checkpoint.cycles:
                state = restore_state(
                    checkpoint.state, start(filter, problem, key), problem.times[checkpoint.cycles - 1]
                )
            began = time.perf_counter()
            results = assimilate_in_chunks(*sharded, key, chunk=1 if outside else chunk, keep=keep, state=state)
            for result in _joined(results, chunk, state) if outside else results:
                seconds = checkpoint.notes.get("seconds", 0) + time.perf_counter() - began
                finite = result.history.finite
                healthy = len(finite) if finite.all() else int(np.argmin(finite))
                notes = common_notes | {
                    "cycles": checkpoint.cycles + healthy,
                    "diverged_at": 0 if finite.all() else checkpoint.cycles + healthy + 1,
                    "failed_member": -1 if finite.all() else int(result.history.failed_member[healthy]),
                    "may_retry": outside and not finite.all(),
                    "observations": fingerprint.up_to(checkpoint.cycles + healthy),
                    "seconds": seconds,
                }
                arrays = arrays_of(result, problem)
                if result.observations is not None and checkpoint is checkpoints[0]:
                    entries = entries_of(jax.tree.map(operator.itemgetter(slice(healthy)), result.observations))
                    arrays |= {FEEDBACK + name: values for name, values in entries.items()}
                checkpoint.append(arrays, result.state, notes)
                bar.update(healthy)
                began = time.perf_counter()
