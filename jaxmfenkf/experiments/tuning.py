"""Tuning a filter by gradient descent through the assimilation."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxmfenkf.assimilation import DEFAULT_HORIZON, assimilate, start
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_range
from jaxmfenkf.core.numerics import cast, on_device, replace
from jaxmfenkf.experiments.parameters import ERROR_KEYS, Cell, Coordinates, Parameter, find_parameter, inflations_of
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.integrators import for_forward_mode
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem

OBJECTIVES = ("rmse", "misfit", "likelihood")
Point = Float[np.ndarray, " parameters"]

_RETRIES = 4
# Forward mode costs about one run more for each number, and reverse mode three for all.
_MOST_FORWARD = 2


class Step(NamedTuple):
    """The parameters, and the objective over one window or one whole run."""

    parameters: dict[str, float]
    objective: float


@dataclasses.dataclass(frozen=True)
class Tuning:
    """
    Attributes:
        filter, problem, parameters: at the best of the candidates. `parameters` has the single numbers.
        path: every point of the descent, with the objective over its window.
        candidates: the start and the points that the descent proposed, each scored over whole runs.
    """

    filter: Filter
    problem: Problem
    parameters: dict[str, float]
    objective: str
    path: list[Step]
    candidates: list[Step]

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        best = min(step.objective for step in self.candidates)
        return f"Tuning({values}; {self.objective} {self.candidates[0].objective:.4g} → {best:.4g})"


def tune(
    filter: Filter,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    parameters: Sequence[str] | None = None,
    objective: str | None = None,
    horizon: int = DEFAULT_HORIZON,
    passes: int = 2,
    learning_rate: float = 0.2,
    seeds: int = 3,
    progress: Callable[[int, int], None] | None = None,
) -> Tuning:
    """Lower an objective by taking one Adam step after every `horizon` cycles of the running filter.

    One or two numbers are differentiated in forward mode, and more in reverse mode. A model that allows only one of
    the two gets that one.

    Args:
        filter: its settings are where the descent starts.
        problem: the one that it is tuned on.
        key: for the runs.
        parameters: dotted keys, such as "filter.levels.0.inflation"; by default every inflation. A key that holds
            a stage or a network, such as "filter.taper", trains all of its arrays.
        objective: "rmse" needs a truth. "misfit" (of the forecasts) and "likelihood" need only the observations.
            By default "rmse" if there is a truth, and otherwise "misfit", or "likelihood" to tune an error.
        horizon: the cycles in each window. Derivatives do not reach further back.
        passes: how many times the descent goes through the observations.
        learning_rate: about the largest relative change in one step, as of inflation's excess over 1.
        seeds: how many runs of the filter go side by side. Their slopes and scores are averaged.
        progress: called with the windows done and their total.

    Example:
        >>> problem = mf.presets.lorenz96(cycles=100, spinup=25)
        >>> tuned = mf.tune(mf.EnKF(members=30, inflation=1.3), problem, jax.random.key(0), passes=1, seeds=1)
        >>> tuned.parameters["filter.inflation"] < 1.3
        True
    """
    if parameters is None:
        parameters = inflations_of(filter)
    if isinstance(parameters, str) or not parameters or len(set(parameters)) < len(parameters):
        raise InputError('parameters must be a list of distinct keys, such as ["filter.inflation"].')
    objective = _objective(objective, problem, parameters)
    check_count("horizon", horizon, 1)
    check_count("passes", passes, 1)
    check_count("seeds", seeds, 1)
    check_range("learning_rate", learning_rate, 0)
    for model in external_models((filter, problem)):
        raise InputError(f"A {type(model).__name__} runs outside JAX, so it has no gradients. Use a sweep instead.")
    found = tuple(find_parameter(name, filter, problem) for name in parameters)
    _check_apart(found)
    filter.check(problem)
    check_count("The number of cycles with observations", problem.cycles, 1)

    blind = problem if objective == "rmse" else replace(problem, truth=None)
    cell = on_device(cast((filter, blind), problem.precision))
    descent = _Descent(cell, found, objective, horizon, passes, seeds, progress)
    origin = np.concatenate([parameter.start((filter, problem)) for parameter in found])
    points = [origin, *descent.run(origin, jax.random.fold_in(key, 1), learning_rate)]
    candidates = [Step(descent.named(point), descent.score(point, key)) for point in points]
    best, point = min(zip(candidates, points, strict=True), key=lambda pair: pair[0].objective)
    filter, problem = _cell_at(point, found, (filter, problem))
    return Tuning(filter, problem, best.parameters, objective, descent.path, candidates)


def _objective(given: str | None, problem: Problem, parameters: Sequence[str]) -> str:
    tunes_error = any(name in ERROR_KEYS for name in parameters)
    if given is None and problem.truth is not None:
        return "rmse"
    if given is None:
        return "likelihood" if tunes_error else "misfit"
    check_choice("objective", given, OBJECTIVES)
    if given == "rmse" and problem.truth is None:
        raise InputError('The objective "rmse" needs a truth. Use "misfit" or "likelihood", which do not.')
    if given == "misfit" and tunes_error:
        raise InputError('A larger error always lowers the misfit. To tune the error, use the objective "likelihood".')
    return given


def _check_apart(parameters: Sequence[Parameter]) -> None:
    for outer, inner in itertools.permutations(parameters, 2):
        if inner.route[: len(outer.route)] == outer.route:
            raise InputError(f"{outer.name} and {inner.name} are the same numbers. Tune only one of them.")


def _by_parameter(point: Coordinates, parameters: Sequence[Parameter]) -> list[tuple[Parameter, Coordinates]]:
    stops = itertools.accumulate(parameter.size for parameter in parameters)
    return [(parameter, point[stop - parameter.size : stop]) for parameter, stop in zip(parameters, stops, strict=True)]


def _cell_at(point: Coordinates, parameters: Sequence[Parameter], cell: Cell) -> Cell:
    values = [parameter.value(own, cell) for parameter, own in _by_parameter(point, parameters)]
    return eqx.tree_at(lambda cell: [parameter.get(cell) for parameter in parameters], cell, values)


class _Window(NamedTuple):
    """What some cycles of one run came to. Under `_over_seeds`, each has one more axis for the seeds.

    Attributes:
        mean: of the objective, or NaN after a blow-up.
        total, count: of the objective's terms past the spin-up.
        slope: of the `mean`, in each coordinate.
    """

    mean: Scalar
    state: FilterState
    total: Scalar
    weight: Scalar
    slope: Float[Array, " parameters"]


@dataclasses.dataclass(frozen=True)
class _Objective:
    """Its methods run one window of `cycles`. They differ in how they find its slope."""

    name: str
    parameters: tuple[Parameter, ...]
    cycles: int

    def with_no_slope(self, point: Array, cell: Cell, state: FilterState, key: PRNGKeyArray) -> _Window:
        filter, problem = _cell_at(point, self.parameters, cell)
        result = assimilate(filter, problem, key, keep=(), horizon=None, state=state, cycles=self.cycles)
        history = result.history
        if history.error is not None and self.name == "rmse":
            losses = history.error**2
            counts = jnp.ones_like(losses)
        else:
            losses = history.misfit if self.name == "misfit" else -history.log_likelihood
            counts = history.used.astype(losses.dtype)

        is_scored = (history.cycle > problem.spinup) & (history.cycle <= problem.cycles)
        total = jnp.sum(jnp.where(is_scored, jnp.where(history.finite, losses, jnp.nan), 0))
        count = jnp.sum(jnp.where(is_scored, counts, 0))
        mean = jnp.where(history.finite.all(), total / jnp.maximum(count, 1), jnp.nan)
        return _Window(mean, result.state, total, count, jnp.zeros_like(point))

    def by_forward_mode(self, point: Array, cell: Cell, state: FilterState, key: PRNGKeyArray) -> _Window:
        return self._with_slope(jax.jacfwd, point, for_forward_mode(cell), state, key)

    def by_reverse_mode(self, point: Array, cell: Cell, state: FilterState, key: PRNGKeyArray) -> _Window:
        return self._with_slope(jax.grad, point, cell, state, key)

    def _with_slope(
        self, differentiate: Callable, point: Array, cell: Cell, state: FilterState, key: PRNGKeyArray
    ) -> _Window:
        def mean_of(point: Array) -> tuple[Scalar, _Window]:
            window = self.with_no_slope(point, cell, state, key)
            return window.mean, window

        slope, window = differentiate(mean_of, has_aux=True)(point)
        return window._replace(slope=slope)


# One of those methods.
_Mode = Callable[[_Objective, Array, Cell, FilterState, PRNGKeyArray], _Window]


class _Runs(NamedTuple):
    """One state and one key for each seed."""

    states: FilterState
    keys: PRNGKeyArray


@compiled
def _over_seeds(mode: _Mode, objective: _Objective, point: Array, cell: Cell, runs: _Runs) -> _Window:
    """A CPU takes them in turn, and other devices all at once."""

    def one(run: _Runs) -> _Window:
        return mode(objective, point, cell, run.states, run.keys)

    if jax.default_backend() == "cpu":
        return jax.lax.map(one, runs)
    return jax.vmap(one)(runs)


class _Descent:
    """
    Attributes:
        modes: the ways to a slope that are still to be tried, the quicker first.
        safe: the last point at which a window was finite.
        damping: of the steps. It halves whenever one leads to a blow-up.
    """

    def __init__(
        self,
        cell: Cell,
        parameters: tuple[Parameter, ...],
        objective: str,
        horizon: int,
        passes: int,
        seeds: int,
        progress: Callable[[int, int], None] | None,
    ):
        self.cell = cell
        self.parameters = parameters
        self.passes = passes
        self.seeds = seeds
        self.progress = progress
        self.problem = cell[1]
        horizon = min(horizon, self.problem.cycles)
        self.objective = _Objective(objective, parameters, horizon)
        self.windows = math.ceil(self.problem.cycles / horizon)
        self.warm_up = min(self.problem.spinup // horizon, self.windows - 1)
        self.bounds = np.array([parameter.bounds for parameter in parameters for _ in range(parameter.size)]).T

        self.modes: list[_Mode] = [_Objective.by_forward_mode, _Objective.by_reverse_mode]
        if sum(parameter.size for parameter in parameters) > _MOST_FORWARD:
            self.modes.reverse()
        self.path: list[Step] = []
        self.windows_done = 0
        self.damping = 1.0

    def named(self, point: Point) -> dict[str, float]:
        numbers = {own.name: own.number(np.asarray(x)) for own, x in _by_parameter(point, self.parameters)}
        return {name: number for name, number in numbers.items() if number is not None}

    def first_runs(self, key: PRNGKeyArray) -> _Runs:
        keys = [key, *(jax.random.fold_in(key, 2**30 + seed) for seed in range(1, self.seeds))]
        states = [start(self.cell[0], self.problem, key) for key in keys]
        return _Runs(jax.tree.map(lambda *rows: np.stack(rows), *states), jnp.stack(keys))

    def window(self, point: Point, runs: _Runs, mode: _Mode = _Objective.with_no_slope) -> _Window:
        coordinates = jnp.asarray(point, self.problem.precision)
        return jax.device_get(_over_seeds(mode, self.objective, coordinates, self.cell, runs))

    def window_with_slope(self, point: Point, runs: _Runs) -> _Window:
        """A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. Only tracing the model tells."""
        preferred, *others = self.modes
        try:
            window = self.window(point, runs, preferred)
        except Exception:
            if not others:
                raise
            self.modes = others
            return self.window_with_slope(point, runs)
        self.modes = [preferred]
        return window

    def _count_a_window(self) -> None:
        self.windows_done += 1
        if self.progress is not None:
            self.progress(self.windows_done, self.windows * (2 * self.passes + 1))

    def _as_reported(self, mean: float) -> float:
        if not np.isfinite(mean):
            return np.inf
        return math.sqrt(mean) if self.objective.name == "rmse" else mean

    def score(self, point: Point, key: PRNGKeyArray) -> float:
        """The objective over whole runs; infinite if one diverges."""
        runs = self.first_runs(key)
        total = count = 0.0
        for _ in range(self.windows):
            window = self.window(point, runs)
            self._count_a_window()
            if not np.isfinite(window.mean).all():
                return np.inf
            runs = runs._replace(states=window.state)
            total += float(window.total.sum())
            count += float(window.weight.sum())
        return self._as_reported(total / max(count, 1))

    def run(self, point: Point, key: PRNGKeyArray, learning_rate: float) -> list[Point]:
        """One proposal for each pass: the mean of the points in its second half."""
        import optax  # A second of import time that other commands can do without.

        steps = self.passes * (self.windows - self.warm_up)
        schedule = optax.cosine_decay_schedule(learning_rate, steps, alpha=0.25)
        adam = optax.scale_by_adam(b1=0.5, b2=0.9, eps=1e-20)
        self.optimizer = optax.chain(adam, optax.scale_by_learning_rate(schedule))
        self.optimizer_state = self.optimizer.init(jnp.asarray(point))
        self.safe = point
        proposals = []
        for number in range(self.passes):
            visited = self._one_pass(point, jax.random.fold_in(key, number))
            if visited:
                point = visited[-1]
                proposals.append(np.mean(visited[len(visited) // 2 :], axis=0))
        return proposals

    def _one_pass(self, point: Point, key: PRNGKeyArray) -> list[Point]:
        runs = self.first_runs(key)
        visited: list[Point] = []
        for number in range(self.windows):
            is_warm = number >= self.warm_up
            point, window = self._finite_window(point, runs, is_warm)
            if visited:
                visited[-1] = point
            sound: Int[np.ndarray, " seeds"] = np.flatnonzero(np.isfinite(window.mean))
            if not len(sound):
                return visited[:-1]
            # A seed that was lost even at the last safe point goes on from another's state.
            runs = runs._replace(states=jax.tree.map(operator.itemgetter(np.resize(sound, self.seeds)), window.state))
            self.safe = point
            self._count_a_window()
            if is_warm:
                self.path.append(Step(self.named(point), self._as_reported(float(window.mean[sound].mean()))))
                point = self._stepped(point, np.asarray(window.slope[sound]))
                visited.append(point)
        if self.damping == 1:
            return visited
        return [*visited[:-1], self.safe]  # Near a cliff, the last step is left out: no window has tried it.

    def _finite_window(self, point: Point, runs: _Runs, with_slope: bool) -> tuple[Point, _Window]:
        """After a blow-up, the window is run again from nearer to the last safe point, and in the end from that."""
        run_window = self.window_with_slope if with_slope else self.window
        window = run_window(point, runs)
        for retries_left in reversed(range(_RETRIES)):
            if np.isfinite(window.mean).all() or np.array_equal(point, self.safe):
                break
            point = (point + self.safe) / 2 if retries_left else self.safe
            self.damping /= 2
            window = run_window(point, runs)
        return point, window

    def _stepped(self, point: Point, slopes: Float[np.ndarray, "seeds parameters"]) -> Point:
        # Slopes differ a hundredfold between calm and stormy windows, so that one window would swamp the rest.
        sizes = np.linalg.norm(slopes, axis=1)
        is_usable = np.isfinite(sizes) & (sizes > 0)
        if not is_usable.any():
            return point
        slope = np.mean(slopes[is_usable] / sizes[is_usable, None] ** 0.5, axis=0)
        update, self.optimizer_state = self.optimizer.update(jnp.asarray(slope), self.optimizer_state)
        return np.clip(point + self.damping * np.asarray(update), *self.bounds)
