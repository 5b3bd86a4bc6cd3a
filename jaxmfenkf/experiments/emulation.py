"""A level for a model that has no cheaper twin: a pilot, the training, and a trial in closed loop."""

import dataclasses
import operator
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from tqdm.auto import tqdm

from jaxmfenkf.assimilation import assimilate, start
from jaxmfenkf.core.errors import InputError, check_count, without_warnings
from jaxmfenkf.core.numerics import anomalies, member_mean, replace
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.forecast import draw
from jaxmfenkf.filters.kinds import AnchoredEnKF, EnKF
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.emulator import training
from jaxmfenkf.levels.emulator.canvas import Canvas
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import IdentityMap
from jaxmfenkf.problem import Problem

HELD_OUT, _LEAST_CYCLES = 0.25, 20
_INFLATIONS = (1.04, 1.12, 1.0)
# One run in place of the pilot's several is a gain even if its misfit, or its error's variance, is a little larger.
_MOST_MISFIT, _MOST_VARIANCE = 1.05, 1.25
_LEAST_CORRELATION, _MOST_FALLBACKS = 0.5, 0.2


class _Misfits(NamedTuple):
    """Of each of the pilot's cycles: the misfit, what the pilot expected it to be, and the number of values."""

    found: Float[np.ndarray, " cycles"]
    expected: Float[np.ndarray, " cycles"]
    counts: Int[np.ndarray, " cycles"]

    def since(self, cycle: int) -> "_Misfits":
        return _Misfits(*(x[cycle:] for x in self))

    def most_ratio(self) -> float:
        """Where the observations' errors make up most of the misfit, only the rest of it tells two filters apart."""
        found, expected, count = (float(x.sum()) for x in self)
        lost_in_noise = min(expected - count, 2 * np.sqrt(2 * count))
        of_forecasts = max(found - count, lost_in_noise)
        return min(_MOST_MISFIT, 1 + (_MOST_VARIANCE - 1) * of_forecasts / found)


def emulator_level(
    pilot: Filter,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    cycles: int = 100,
    members: int = 30,
    base: Level | None = None,
    steps: int = 2000,
    progress: bool = True,
) -> Level:
    """A level that learns to carry anomalies from the forecasts of `pilot`. It needs no truth and no gradient.

    The last quarter of the cycles is not trained on. There the anchored filter runs with one full-order member and this
    level, and InputError is raised unless its forecasts fit the observations about as well as the pilot's.

    Args:
        pilot: a filter with a few members, which holds the truth on this problem.
        cycles: how many of the problem's first cycles the pilot runs.
        members: of the level.
        base: a level on the full model. The emulator then learns what that misses.
        steps: of training.

    Example:
        >>> level = emulator_level(EnKF(members=4, localization=8.0), problem, key)  # doctest: +SKIP
        >>> assimilate(AnchoredEnKF(members=1, levels=[level], inflation=1.04), problem, key)  # doctest: +SKIP
    """
    _check(pilot, problem, cycles, members, base, steps)
    problem, split = replace(problem, truth=None), cycles - round(HELD_OUT * cycles)
    pilot_key, training_key, trial_key = jax.random.split(key, 3)
    pairs, misfits = _fly(pilot, problem, pilot_key, cycles, progress)
    level, correlation = learned_from(problem.model.grid, pairs, training_key, members, steps, base, progress)
    verdict = _judge(level, pilot, problem, trial_key, pairs, misfits.since(split))
    if progress:
        tqdm.write(f"The emulator's anomalies correlate with the model's by {correlation:.3f}. {verdict}", sys.stderr)
    return level


def learned_from(
    grid: Geometry,
    pairs: training.Examples,
    key: PRNGKeyArray,
    members: int,
    steps: int,
    base: Level | None = None,
    progress: bool = True,
) -> tuple[Level, float]:
    """The level, and its anomalies' correlation with the model's in the cycles that are held out."""
    split, (first_key, training_key) = len(pairs.starts) - round(HELD_OUT * len(pairs.starts)), jax.random.split(key)
    emulator = training.untrained(grid, jax.tree.map(lambda x: x[:split], pairs), base, first_key)
    examples = training.standardized(emulator, pairs)
    early, late = (jax.tree.map(operator.itemgetter(part), examples) for part in (slice(split), slice(split, None)))
    with tqdm(total=steps, desc="training", disable=not progress, leave=False) as bar:
        emulator = training.trained(emulator, early, training_key, steps, bar.update)
    correlation = float(training.correlations(emulator, late)[0])
    if not correlation >= _LEAST_CORRELATION:
        raise InputError(
            "The emulator does not help: on cycles that it was not trained on, its anomalies correlate with the "
            f"model's by only {correlation:.2f}. Use more cycles, a shorter interval, or do without it."
        )
    same = IdentityMap(grid.shape, grid.shape)
    return Level(emulator, project=same, lift=same, members=members), correlation


def _check(pilot: Filter, problem: Problem, cycles: int, members: int, base: Level | None, steps: int) -> None:
    if not isinstance(pilot, Filter) or not isinstance(problem, Problem) or problem.observations is None:
        raise InputError("The first two arguments must be a filter and a Problem with observations, in that order.")
    check_count("cycles", cycles, _LEAST_CYCLES)
    check_count("members", members, 2)
    check_count("steps", steps, 1)
    check_count("The pilot's members", pilot.members, 2)
    if cycles > problem.cycles:
        raise InputError(f"cycles = {cycles}, but the problem has only {problem.cycles}.")
    if base is not None and not (isinstance(base, Level) and base.project.source == problem.model.shape):
        raise InputError("base must be a Level on the problem's model.")
    canvas = Canvas.of(problem.model.grid)
    for name, rows in _inputs(problem).items():
        canvas.channels_of(name, rows[0])


def _inputs(problem: Problem) -> dict[str, Any]:
    return {name: rows for name, rows in (problem.inputs or {}).items() if name in problem.model.needs}


def _fly(
    pilot: Filter, problem: Problem, key: PRNGKeyArray, cycles: int, progress: bool
) -> tuple[training.Examples, _Misfits]:
    state, rows = pilot.init(problem, jax.random.fold_in(key, 0)), []
    for cycle in tqdm(range(1, cycles + 1), desc="pilot", disable=not progress, leave=False):
        forecast_key, analysis_key = jax.random.split(jax.random.fold_in(key, cycle))
        forecast, observation = pilot.forecast_for(state, problem.observations.record(cycle), forecast_key)  # type: ignore[union-attr]
        before, (state, info) = state, pilot.analyse(forecast, observation, analysis_key)
        if not np.isfinite(state.ensemble).all():
            raise InputError(
                f"The pilot diverged in cycle {cycle}. Give it more members, localization or a hybrid share."
            )
        rows.append(jax.device_get((before.ensemble, forecast.ensemble, info.misfit, info.expected_misfit, info.used)))
    starts, ends, *misfits = map(np.stack, zip(*rows, strict=True))
    times = np.concatenate([[0], problem.times[:cycles]]).astype(ends.dtype)
    inputs = {name: np.asarray(x[:cycles], ends.dtype) for name, x in _inputs(problem).items()}
    return training.Examples(starts, ends, np.diff(times), times[:-1], inputs), _Misfits(*misfits)


def _judge(
    level: Level, pilot: Filter, problem: Problem, key: PRNGKeyArray, pairs: training.Examples, misfits: _Misfits
) -> str:
    """An emulator can follow the pilot's anomalies and still amplify others, which only a closed loop shows."""
    cycles = len(misfits.found)
    split, settling = len(pairs.starts) - cycles, cycles // 4
    misfits = misfits.since(settling)
    if not misfits.found.sum() > 0:
        raise InputError(f"Cycles {split + 1} to {len(pairs.starts)} have no observations to judge the emulator by.")
    names = [x.name for x in dataclasses.fields(EnKF) if x.init and hasattr(pilot, x.name)]
    options: Any = {name: getattr(pilot, name) for name in names} | {"members": 1, "levels": [level], "lag": 0}
    options |= {"update": "deterministic"} if pilot.update == "perturbed" else {}
    options |= {"localization": None if pilot.localization is None else 2 * pilot.localization, "adaptive": False}
    best, most = np.inf, misfits.most_ratio()
    for inflation in _INFLATIONS:
        anchored = AnchoredEnKF(**options | {"inflation": inflation})
        state = _taking_over(anchored, problem, key, pairs, split)
        with without_warnings():
            history = assimilate(anchored, problem, key, keep=(), state=state, cycles=cycles).history
        ratio = float(history.misfit[settling:].sum() / misfits.found.sum())
        if np.mean(history.fell_back) <= _MOST_FALLBACKS and ratio < best:  # type: ignore[arg-type]
            best = ratio
        if best <= most:
            names = [x for x in ("inflation", "localization", "hybrid") if getattr(anchored, x) is not None]
            settings = ", ".join(f"{name} {float(getattr(anchored, name)):g}" for name in names)
            return f"With it, one run has {best:.3f} of the pilot's misfit, at {settings}."
    fault = f"has {best:.3f} times the pilot's misfit, and may have {most:.3f}"
    fault = fault if np.isfinite(best) else "keeps losing the observations"
    raise InputError(
        f"The emulator does not help: on cycles {split + 1} to {len(pairs.starts)}, which it was not trained on, "
        f"a filter with one full run and this level {fault}. Use more cycles, steps or members, or keep the pilot."
    )


def _taking_over(
    anchored: Filter, problem: Problem, key: PRNGKeyArray, pairs: training.Examples, cycle: int
) -> FilterState:
    """From the pilot's analysis, with its latest anomalies."""
    grid, members = problem.model.grid, anchored.hierarchy[0].members
    recent = grid.transformed(jnp.asarray(pairs.starts[max(0, cycle - members) : cycle + 1]))
    mean = member_mean(recent[-1])[None]
    spread = anomalies(draw(jnp.concatenate([anomalies(x) for x in recent[len(recent) // 2 :]]), members, key))
    principal, ancillary = (grid.constrain(grid.untransformed(x)) for x in (mean, mean + spread))
    state = start(anchored, problem, key)
    state = state.holding(state.all._replace(principal=principal, controls=(principal,), ancillaries=(ancillary,)))
    return replace(state, cycle=jnp.asarray(cycle, jnp.int32))
