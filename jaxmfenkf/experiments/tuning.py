"""Tuning a filter by gradient descent through the assimilation."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxmfenkf.assimilation import DEFAULT_HORIZON, assimilate, start
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_range
from jaxmfenkf.core.numerics import cast, on_device, replace
from jaxmfenkf.experiments.parameters import ERROR_KEYS, Cell, Parameter, find_parameter, inflations_of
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
        parameters: dotted keys, such as "filter.levels.0.inflation"; by default every inflation. A key that holds
            a stage or a network, such as "filter.taper", trains all of its arrays.
        objective: "rmse" needs a truth. "misfit" (of the forecasts) and "likelihood" need only the observations.
            By default "rmse" if there is a truth, and otherwise "misfit", or "likelihood" to tune an error.
        passes: how many times the descent goes through the observations.
        learning_rate: about the largest relative change in one step, as of inflation's excess over 1.
        seeds: how many runs of the filter go side by side. Their slopes and scores are averaged.
        progress: called with the windows done and their total.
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


def _divided(point: Any, parameters: Sequence[Parameter]) -> list[tuple[Parameter, Any]]:
    """Each parameter with its own coordinates."""
    stops = itertools.accumulate(parameter.size for parameter in parameters)
    return [(parameter, point[stop - parameter.size : stop]) for parameter, stop in zip(parameters, stops, strict=True)]


def _cell_at(point: Any, parameters: Sequence[Parameter], cell: Cell) -> Cell:
    values = [parameter.value(own, cell) for parameter, own in _divided(point, parameters)]
    return eqx.tree_at(lambda cell: [parameter.get(cell) for parameter in parameters], cell, values)


def _window(
    point: Array, cell: Any, state: FilterState, key: PRNGKeyArray, parameters: tuple, objective: str, cycles: int
) -> tuple[Scalar, tuple[FilterState, Float[Array, "2"]]]:
    """The objective's mean over a window, the state after it, and its sum and count past the spin-up."""
    filter, problem = _cell_at(point, parameters, cell)
    result = assimilate(filter, problem, key, keep=(), horizon=None, state=state, cycles=cycles)
    history = result.history
    if objective == "rmse":
        losses, counts = history.error**2, jnp.ones_like(history.spread)  # type: ignore[operator]
    else:
        losses = history.misfit if objective == "misfit" else -history.log_likelihood
        counts = history.used.astype(losses.dtype)
    losses = jnp.where(history.finite, losses, jnp.nan)
    scored = (history.cycle > problem.spinup) & (history.cycle <= problem.cycles)
    sums = jnp.stack([jnp.sum(jnp.where(scored, x, 0)) for x in (losses, counts)])
    mean = sums[0] / jnp.maximum(sums[1], 1)
    return jnp.where(history.finite.all(), mean, jnp.nan), (result.state, sums)


def _with_no_slope(point: Array, *others: Any) -> tuple[Any, Array]:
    return _window(point, *others), jnp.zeros_like(point)


def _by_forward_mode(point: Array, cell: Any, *others: Any) -> tuple[Any, Array]:
    def mean(point: Array) -> tuple[Scalar, Any]:
        outcome = _window(point, for_forward_mode(cell), *others)
        return outcome[0], outcome

    slope, outcome = jax.jacfwd(mean, has_aux=True)(point)
    return outcome, slope


_by_reverse_mode = jax.value_and_grad(_window, has_aux=True)


class _Outcome(NamedTuple):
    """Of one window, for each seed."""

    means: Float[np.ndarray, " seeds"]
    states: FilterState
    sums: Float[np.ndarray, "seeds 2"]
    slopes: Float[np.ndarray, "seeds parameters"]


@compiled
def _over_seeds(
    way: Callable, point: Point, cell: Any, states: FilterState, keys: PRNGKeyArray, *others: Any
) -> _Outcome:
    """A CPU takes them in turn, and other devices all at once."""

    def one(run: tuple[FilterState, PRNGKeyArray]) -> Any:
        return way(point, cell, *run, *others)

    each = functools.partial(jax.lax.map, one) if jax.default_backend() == "cpu" else jax.vmap(one)
    (means, (ends, sums)), slopes = each((states, keys))
    return _Outcome(means, ends, sums, slopes)


class _Descent:
    def __init__(
        self,
        cell: Any,
        parameters: tuple[Parameter, ...],
        objective: str,
        horizon: int,
        passes: int,
        seeds: int,
        progress: Any,
    ):
        self.cell, self.parameters, self.objective = cell, parameters, objective
        self.passes, self.seeds, self.progress = passes, seeds, progress
        self.modes: list[Callable] = [_by_forward_mode, _by_reverse_mode]
        if sum(parameter.size for parameter in parameters) > _MOST_FORWARD:
            self.modes.reverse()
        self.problem: Problem = cell[1]
        self.horizon = min(horizon, self.problem.cycles)
        self.windows = -(-self.problem.cycles // self.horizon)
        self.warm_up = min(self.problem.spinup // self.horizon, self.windows - 1)
        self.bounds = np.array([parameter.bounds for parameter in parameters for _ in range(parameter.size)]).T
        self.path: list[Step] = []
        self.done = 0

    def named(self, point: Point) -> dict[str, float]:
        numbers = {parameter.name: parameter.number(own) for parameter, own in _divided(point, self.parameters)}
        return {name: number for name, number in numbers.items() if number is not None}

    def _starts(self, key: PRNGKeyArray) -> tuple[FilterState, PRNGKeyArray]:
        keys = [key, *(jax.random.fold_in(key, 2**30 + seed) for seed in range(1, self.seeds))]
        states = [start(self.cell[0], self.problem, key) for key in keys]
        return jax.tree.map(lambda *rows: np.stack(rows), *states), jnp.stack(keys)

    def _call(self, way: Callable, point: Point, states: FilterState, keys: PRNGKeyArray) -> _Outcome:
        arguments = (self.cell, states, keys, self.parameters, self.objective, self.horizon)
        return jax.device_get(_over_seeds(way, point.astype(self.problem.precision), *arguments))

    def _with_slopes(self, point: Point, states: FilterState, keys: PRNGKeyArray) -> _Outcome:
        """A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode. Only tracing the model tells."""
        preferred, *others = self.modes
        try:
            outcome = self._call(preferred, point, states, keys)
        except Exception:
            if not others:
                raise
            self.modes = others
            return self._with_slopes(point, states, keys)
        self.modes = [preferred]
        return outcome

    def _tick(self) -> None:
        self.done += 1
        if self.progress is not None:
            self.progress(self.done, self.windows * (2 * self.passes + 1))

    def _report(self, mean: float) -> float:
        return float(mean) ** (0.5 if self.objective == "rmse" else 1) if np.isfinite(mean) else np.inf

    def score(self, point: Point, key: PRNGKeyArray) -> float:
        """The objective over whole runs; infinite if one diverges."""
        (states, keys), totals = self._starts(key), np.zeros(2)
        for _ in range(self.windows):
            means, states, sums, _ = self._call(_with_no_slope, point, states, keys)
            totals += sums.sum(axis=0)
            self._tick()
            if not np.isfinite(means).all():
                return np.inf
        return self._report(totals[0] / max(totals[1], 1))

    def run(self, point: Point, key: PRNGKeyArray, learning_rate: float) -> list[Point]:
        """One proposal for each pass: the mean of the points in its second half."""
        import optax  # A second of import time that other commands can do without.

        steps = self.passes * (self.windows - self.warm_up)
        schedule = optax.cosine_decay_schedule(learning_rate, steps, alpha=0.25)
        self.optimizer = optax.chain(
            optax.scale_by_adam(b1=0.5, b2=0.9, eps=1e-20), optax.scale_by_learning_rate(schedule)
        )
        self.memory, self.damping, self.safe = self.optimizer.init(jnp.asarray(point)), 1.0, point
        proposals = []
        for number in range(self.passes):
            visited = self._one_pass(point, jax.random.fold_in(key, number))
            if visited:
                point = visited[-1]
                proposals.append(np.mean(visited[len(visited) // 2 :], axis=0))
        return proposals

    def _one_pass(self, point: Point, key: PRNGKeyArray) -> list[Point]:
        states, keys = self._starts(key)
        visited: list[Point] = []
        for window in range(self.windows):
            for retries_left in range(_RETRIES, -1, -1):
                if window < self.warm_up:
                    outcome = self._call(_with_no_slope, point, states, keys)
                else:
                    outcome = self._with_slopes(point, states, keys)
                if np.isfinite(outcome.means).all() or np.array_equal(point, self.safe):
                    break
                point = (point + self.safe) / 2 if retries_left > 1 else self.safe
                self.damping /= 2
                visited[-1:] = [point] if visited else []
            if not len(sound := np.flatnonzero(np.isfinite(outcome.means))):
                return visited[:-1]
            # A seed that was lost even at the last safe point goes on from another's state.
            states = jax.tree.map(operator.itemgetter(np.resize(sound, self.seeds)), outcome.states)
            self.safe = point
            self._tick()
            if window >= self.warm_up:
                self.path.append(Step(self.named(point), self._report(outcome.means[sound].mean())))
                point = self._step(point, outcome.slopes[sound])
                visited.append(point)
        # Near a cliff, the last step is left out: no window has tried it.
        return visited if self.damping == 1 else [*visited[:-1], self.safe]

    def _step(self, point: Point, slopes: Float[np.ndarray, "seeds parameters"]) -> Point:
        # Slopes differ a hundredfold between calm and stormy windows, so that one window would swamp the rest.
        sizes = np.linalg.norm(slopes, axis=1)
        if not (usable := np.isfinite(sizes) & (sizes > 0)).any():
            return point
        slope = np.mean(slopes[usable] / sizes[usable, None] ** 0.5, axis=0)
        update, self.memory = self.optimizer.update(jnp.asarray(slope), self.memory)
        return np.clip(point + self.damping * np.asarray(update), *self.bounds)
