"""The analysis of an ensemble that fits in memory: the online filter's, with no forecast."""

import jax
import numpy as np

from jaxmfenkf.core.numerics import cast, replace
from jaxmfenkf.experiments.batches import check_memory
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.io.states import read_states
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.models.sharded import Sharded
from jaxmfenkf.problem import Problem
from jaxmfenkf.workflows.offline.job import Job, Outcome

_WORTH_SHARING = 20_000


def analyse_whole(job: Job) -> Outcome:
    precision, snapshots = job.config.run.precision, job.config.problem.snapshots
    grids = [Fields(x.layouts, bounds=job.domain.bounds, transforms=job.transforms) for x in job.parts.independent]
    filter, fields = job.filter(job.domain.layouts, grids), grids[0]
    parts = [np.stack([part.packed(member) for member in part.members], dtype=precision) for part in job.parts.parts]
    climate = None if snapshots is None else read_states(snapshots, fields)
    model = Sharded(no_model(fields)) if fields.size >= _WORTH_SHARING and jax.device_count() > 1 else no_model(fields)
    problem = Problem(model, initial=parts[0], snapshots=climate, precision=precision)
    check_memory(filter, problem, "This analysis", count=job.observation.count)
    state = filter.init(problem, job.key).with_parts(parts)  # type: ignore[arg-type]
    if job.memory is not None:
        state = replace(state, log_inflation=job.memory[0], calibration=job.memory[1])
    analysed, info = filter.analyse(cast(state, precision), job.observation, job.key)
    analysed, info = jax.device_get((replace(analysed, setting=None), info))
    if not all(np.isfinite(part).all() for part in analysed.parts):
        raise FloatingPointError

    clipped = []
    for part, (restarts, values) in enumerate(zip(job.parts.parts, analysed.parts, strict=True)):
        borders = np.cumsum([layout.size for layout in restarts.layouts.values()])[:-1]
        named = dict(zip(restarts.layouts, np.split(np.asarray(values), borders, axis=1), strict=True))
        for path in restarts.files:
            clipped.append(job.write(part, path, lambda i, name, named=named: named[name][i]))  # type: ignore[misc]
    factors = np.exp(analysed.log_inflation)
    estimates = {"mean": info.mean, "spread": np.sqrt(info.variance), "increment": info.mean - info.forecast_mean}

    def estimate(kind: str, field: str) -> np.ndarray:
        return np.asarray(estimates.get(kind, factors))[job.domain.slices[field]]

    return Outcome(estimate, info.feedback, float(factors.mean()), np.asarray(analysed.calibration), clipped)
