"""A level for a model that has no cheaper twin: a pilot, the training, and a trial in closed loop."""

import dataclasses
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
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
from jaxmfenkf.levels.emulator.training import Examples
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import IdentityMap
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import History

HELD_OUT = 0.25
_LEAST_CYCLES = 20
_INFLATIONS = (1.04, 1.12, 1.0)
# One run in place of the pilot's several is a gain even if its misfit, or its error's variance, is a little larger.
_MOST_MISFIT = 1.05
_MOST_VARIANCE = 1.25
_LEAST_CORRELATION = 0.5
_MOST_FALLBACKS = 0.2
# The trial goes on past the pilot's end for this many times the pilot's length, into spells that it never saw.
_WATCHED = 2.5


class _Misfits(NamedTuple):
    """Of each of the pilot's cycles: the misfit, what the pilot expected it to be, and the number of values."""

    found: Float[np.ndarray, " cycles"]
    expected: Float[np.ndarray, " cycles"]
    counts: Int[np.ndarray, " cycles"]

    @classmethod
    def of(cls, history: History) -> "_Misfits":
        return cls(np.asarray(history.misfit), np.asarray(history.expected_misfit), np.asarray(history.used))

    def last(self, cycles: int) -> "_Misfits":
        return _Misfits(*(series[-cycles:] for series in self))

    def most_ratio(self) -> float:
        """Where the observations' errors make up most of the misfit, only the rest of it tells two filters apart."""
        found, expected, count = (float(series.sum()) for series in self)
        lost_in_noise = min(expected - count, 2 * np.sqrt(2 * count))
        of_forecasts = max(found - count, lost_in_noise)
        return min(_MOST_MISFIT, 1 + (_MOST_VARIANCE - 1) * of_forecasts / found)


class _Flight(NamedTuple):
    """The pilot's run, and the state at its end."""

    examples: Examples
    misfits: _Misfits
    state: FilterState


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

    The last quarter of the cycles is not trained on. From there the anchored filter runs with one full-order member and
    this level, on into the problem's later cycles. InputError is raised unless its forecasts fit the observations about
    as well as the pilot's.

    Args:
        pilot: a filter with a few members, which holds the truth on this problem.
        problem: with observations.
        key: for the pilot, the training and the trial.
        cycles: how many of the problem's first cycles the pilot runs.
        members: of the level.
        base: a level on the full model. The emulator then learns what that misses.
        steps: of training.
        progress: show bars, and the trial's verdict.

    Example:
        >>> problem = mf.presets.lorenz96(cycles=100, spinup=30)
        >>> pilot = mf.EnKF(members=5, update="deterministic", inflation=1.08, localization=2.5)
        >>> mf.emulator_level(pilot, problem, jax.random.key(0), steps=800, progress=False).members
        30
    """
    _check(pilot, problem, cycles, members, base, steps)
    problem = replace(problem, truth=None)
    pilot_key, training_key, trial_key = jax.random.split(key, 3)
    flight = _fly(pilot, problem, pilot_key, cycles, progress)
    level, correlation = learned_from(problem.model.grid, flight.examples, training_key, members, steps, base, progress)
    with without_warnings():
        verdict = _Trial(level, pilot, problem, trial_key, flight).verdict()
    if progress:
        tqdm.write(f"The emulator's anomalies correlate with the model's by {correlation:.3f}. {verdict}", sys.stderr)
    return level


def _trained_cycles(examples: Examples) -> int:
    cycles = len(examples.starts)
    return cycles - round(HELD_OUT * cycles)


def learned_from(
    grid: Geometry,
    examples: Examples,
    key: PRNGKeyArray,
    members: int,
    steps: int,
    base: Level | None = None,
    progress: bool = True,
) -> tuple[Level, float]:
    """The level, and its anomalies' correlation with the model's in the cycles that are held out."""
    early = slice(_trained_cycles(examples))
    late = slice(early.stop, None)
    first_key, training_key = jax.random.split(key)
    emulator = training.untrained(grid, examples.of_cycles(early), base, first_key)
    examples = training.standardized(emulator, examples)
    with tqdm(total=steps, desc="training", disable=not progress, leave=False) as bar:
        emulator = training.trained(emulator, examples.of_cycles(early), training_key, steps, bar.update)
    correlation = float(training.correlations(emulator, examples.of_cycles(late))[0])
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


def _inputs(problem: Problem) -> dict[str, Array]:
    return {name: rows for name, rows in problem.inputs.items() if name in problem.model.needs}


def _fly(pilot: Filter, problem: Problem, key: PRNGKeyArray, cycles: int, progress: bool) -> _Flight:
    state = pilot.init(problem, jax.random.fold_in(key, 0))
    rows = []
    for cycle in tqdm(range(1, cycles + 1), desc="pilot", disable=not progress, leave=False):
        forecast_key, analysis_key = jax.random.split(jax.random.fold_in(key, cycle))
        before = state.ensemble
        forecast, observation = pilot.forecast_for(state, problem.observed.record(cycle), forecast_key)
        state, info = pilot.analyse(forecast, observation, analysis_key)
        if not np.isfinite(state.ensemble).all():
            raise InputError(
                f"The pilot diverged in cycle {cycle}. Give it more members, localization or a hybrid share."
            )
        rows.append(jax.device_get((before, forecast.ensemble, info.misfit, info.expected_misfit, info.used)))

    starts, ends, *misfits = map(np.stack, zip(*rows, strict=True))
    times = np.concatenate([[0], problem.times[:cycles]]).astype(ends.dtype)
    inputs = {name: np.asarray(own[:cycles], ends.dtype) for name, own in _inputs(problem).items()}
    return _Flight(Examples(starts, ends, np.diff(times), times[:-1], inputs), _Misfits(*misfits), state)


@dataclasses.dataclass
class _Trial:
    """An emulator can follow the pilot's anomalies and still amplify others, which only a closed loop shows."""

    level: Level
    pilot: Filter
    problem: Problem
    key: PRNGKeyArray
    flight: _Flight
    _later: _Misfits | None = None

    def verdict(self) -> str:
        first = _trained_cycles(self.flight.examples)
        last = len(self.flight.examples.starts)
        settling = (last - first) // 4
        pilots = self.flight.misfits.last(last - first - settling)
        if not pilots.found.sum() > 0:
            raise InputError(f"Cycles {first + 1} to {last} have no observations to judge the emulator by.")

        failures = []
        for inflation in _INFLATIONS:
            anchored = self._anchored(inflation)
            state = self._taking_over(anchored, first)
            result = assimilate(anchored, self.problem, self.key, keep=(), state=state, cycles=last - first)
            outcome = _Outcome.of(result.history, pilots)
            if outcome.passes:
                outcome = self._watched(anchored, result.state) or outcome
            if outcome.passes:
                names = [x for x in ("inflation", "localization", "hybrid") if getattr(anchored, x) is not None]
                settings = ", ".join(f"{name} {float(getattr(anchored, name)):g}" for name in names)
                return f"With it, one run has {outcome.ratio:.3f} of the pilot's misfit, at {settings}."
            failures.append(outcome)

        best = min(failures)
        fault = "keeps losing the observations"
        if np.isfinite(best.ratio):
            fault = f"has {best.ratio:.3f} times the pilot's misfit, where the limit is {best.most:.3f}"
        raise InputError(
            f"The emulator does not help: on cycles {best.first} to {best.last}, which it was not trained on, "
            f"a filter with one full run and this level {fault}. Use more cycles, steps or members, or keep the pilot."
        )

    def _watched(self, anchored: Filter, state: FilterState) -> "_Outcome | None":
        """Past the pilot's end. The pilot runs on too, but only if the misfit there gives cause."""
        flown = len(self.flight.examples.starts)
        cycles = min(round(_WATCHED * flown), self.problem.cycles - flown)
        if cycles < _LEAST_CYCLES:
            return None
        history = assimilate(anchored, self.problem, self.key, keep=(), state=state, cycles=cycles).history
        if not np.any(history.used):
            return None
        earlier = self.flight.misfits.last(flown // 2)
        usual = earlier.found.sum() / earlier.counts.sum()
        if np.sum(history.misfit) <= usual * np.sum(history.used) and not np.any(np.asarray(history.fell_back)):
            return None
        return _Outcome.of(history, self._pilots_later(cycles))

    def _pilots_later(self, cycles: int) -> _Misfits:
        if self._later is None:
            result = assimilate(self.pilot, self.problem, self.key, keep=(), state=self.flight.state, cycles=cycles)
            self._later = _Misfits.of(result.history)
        return self._later

    def _anchored(self, inflation: float) -> Filter:
        """With the pilot's options, and twice its radius."""
        pilot = self.pilot
        names = [field.name for field in dataclasses.fields(EnKF) if field.init and hasattr(pilot, field.name)]
        options = {name: getattr(pilot, name) for name in names}
        options |= {"members": 1, "levels": [self.level], "lag": 0, "adaptive": False, "inflation": inflation}
        if pilot.update == "perturbed":
            options["update"] = "deterministic"
        if pilot.localization is not None:
            options["localization"] = 2 * pilot.localization
        return AnchoredEnKF(**options)

    def _taking_over(self, anchored: Filter, cycle: int) -> FilterState:
        """From the pilot's analysis, with its latest anomalies."""
        grid = self.problem.model.grid
        members = self.level.members
        recent = grid.transformed(jnp.asarray(self.flight.examples.starts[max(0, cycle - members) : cycle + 1]))
        mean = member_mean(recent[-1])[None]
        latest = jnp.concatenate([anomalies(ensemble) for ensemble in recent[len(recent) // 2 :]])
        principal = grid.constrain(grid.untransformed(mean))
        ancillary = grid.constrain(grid.untransformed(mean + anomalies(draw(latest, members, self.key))))
        state = start(anchored, self.problem, self.key).with_parts([principal, principal, ancillary])
        return replace(state, cycle=jnp.asarray(cycle, jnp.int32))


class _Outcome(NamedTuple):
    """From cycle `first` to `last`: the misfit of one run over the pilot's, and the `most` that it may be."""

    ratio: float
    most: float
    first: int
    last: int

    @classmethod
    def of(cls, history: History, pilots: _Misfits) -> "_Outcome":
        """Over the last cycles of the `history`, as many as the pilot's."""
        judged = slice(-len(pilots.found), None)
        ratio = float(np.sum(history.misfit[judged]) / pilots.found.sum())
        if np.isnan(ratio) or np.mean(np.asarray(history.fell_back)) > _MOST_FALLBACKS:
            ratio = np.inf
        most = pilots.most_ratio()
        if not np.isfinite(pilots.found).all():  # The pilot has blown up, so to stay finite is enough.
            ratio = 0.0 if np.all(history.finite) else np.inf
            most = 1.0
        return cls(ratio, most, int(history.cycle[judged][0]), int(history.cycle[-1]))

    @property
    def passes(self) -> bool:
        return self.ratio <= self.most
