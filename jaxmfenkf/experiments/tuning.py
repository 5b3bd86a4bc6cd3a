"""Tuning a filter by gradient descent through the assimilation."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxmfenkf.assimilation import DEFAULT_HORIZON, assimilate, on_device, start
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_range
from jaxmfenkf.core.numerics import cast, replace
from jaxmfenkf.experiments.parameters import Parameter, Weights, find_parameter, inflations_of
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem

OBJECTIVES = ("rmse", "misfit", "likelihood")
Point = Float[np.ndarray, " parameters"]

_RETRIES = 4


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
        candidates: the start and the points that the descent proposed, each scored over a whole run.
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
    progress: Callable[[int, int], None] | None = None,
) -> Tuning:
    """Lower an objective by taking one Adam step after every `horizon` cycles of the running filter.

    Args:
        parameters: dotted keys, such as "filter.levels.0.inflation"; by default every inflation. A key that holds
            a stage, such as "filter.taper", trains all of its arrays.
        objective: "rmse" needs a truth. "misfit" (of the forecasts) and "likelihood" need only the observations.
            By default "rmse" if there is a truth, and otherwise "misfit".
        passes: how many times the descent goes through the observations.
        learning_rate: about the largest relative change in one step, as of inflation's excess over 1.
        progress: called with the windows done and their total.
    """
    objective = objective or ("misfit" if problem.truth is None else "rmse")
    check_choice("objective", objective, OBJECTIVES)
    check_count("horizon", horizon, 1)
    check_count("passes", passes, 1)
    check_range("learning_rate", learning_rate, 0)
    if objective == "rmse" and problem.truth is None:
        raise InputError('The objective "rmse" needs a truth. Use "misfit" or "likelihood", which do not.')
    for model in external_models((filter, problem)):
        raise InputError(f"A {type(model).__name__} runs outside JAX, so it has no gradients. Use a sweep instead.")
    if parameters is None:
        parameters = inflations_of(filter, problem)
    if isinstance(parameters, str) or not parameters or len(set(parameters)) < len(parameters):
        raise InputError('parameters must be a list of distinct keys, such as ["filter.inflation"].')
    found = tuple(find_parameter(name, filter, problem) for name in parameters)
    filter.check(problem)
    check_count("The number of cycles with observations", problem.cycles, 1)

    blind = problem if objective == "rmse" else replace(problem, truth=None)
    descent = _Descent(on_device(cast((filter, blind), problem.precision)), found, objective, horizon, passes, progress)
    origin = np.concatenate([parameter.start((filter, problem)) for parameter in found])
    points = [origin, *descent.run(origin, jax.random.fold_in(key, 1), learning_rate)]
    candidates = [Step(descent.named(point), descent.score(point, key)) for point in points]
    best, point = min(zip(candidates, points, strict=True), key=lambda pair: pair[0].objective)
    values = _values_at(point, found, (filter, problem)) | best.parameters
    filter, problem = _with_values((filter, problem), found, list(values.values()))
    return Tuning(filter, problem, best.parameters, objective, descent.path, candidates)


def _values_at(point: Any, parameters: Sequence[Parameter | Weights], cell: Any) -> dict[str, Any]:
    stops = itertools.accumulate(parameter.size for parameter in parameters)
    return {p.name: p.value(point[stop - p.size : stop], cell) for p, stop in zip(parameters, stops, strict=True)}


def _with_values(cell: Any, parameters: Sequence[Parameter | Weights], values: Sequence[Any]) -> Any:
    leaves = [np.asarray(value) if isinstance(value, float) else value for value in values]
    return eqx.tree_at(lambda cell: [parameter.get(cell) for parameter in parameters], cell, leaves)


def _window(
    point: Array, cell: Any, state: FilterState, key: PRNGKeyArray, parameters: tuple, objective: str, cycles: int
) -> tuple[Scalar, tuple[FilterState, Float[Array, "2"]]]:
    """The objective's mean over a window, the state after it, and its sum and count past the spin-up."""
    filter, problem = _with_values(cell, parameters, list(_values_at(point, parameters, cell).values()))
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


_forward = compiled(_window)
_gradient = compiled(jax.value_and_grad(_window, has_aux=True))


class _Descent:
    def __init__(
        self,
        cell: Any,
        parameters: tuple[Parameter | Weights, ...],
        objective: str,
        horizon: int,
        passes: int,
        progress: Any,
    ):
        self.cell, self.parameters, self.objective = cell, parameters, objective
        self.passes, self.progress = passes, progress
        self.problem: Problem = cell[1]
        self.horizon = min(horizon, self.problem.cycles)
        self.windows = -(-self.problem.cycles // self.horizon)
        self.warm_up = min(self.problem.spinup // self.horizon, self.windows - 1)
        self.bounds = np.array([parameter.bounds for parameter in parameters for _ in range(parameter.size)]).T
        self.path: list[Step] = []
        self.done = 0

    def named(self, point: Point) -> dict[str, float]:
        values = _values_at(point, self.parameters, self.cell)
        return {p.name: float(f"{values[p.name]:.6g}") for p in self.parameters if isinstance(p, Parameter)}

    def _call(self, function: Callable, point: Point, state: FilterState, key: PRNGKeyArray) -> Any:
        arguments = (self.cell, jax.device_get(state), key, self.parameters, self.objective, self.horizon)
        return jax.device_get(function(point.astype(self.problem.precision), *arguments))

    def _tick(self) -> None:
        self.done += 1
        if self.progress is not None:
            self.progress(self.done, self.windows * (2 * self.passes + 1))

    def _report(self, mean: float) -> float:
        return float(mean) ** (0.5 if self.objective == "rmse" else 1) if np.isfinite(mean) else np.inf

    def score(self, point: Point, key: PRNGKeyArray) -> float:
        """The objective over a whole run; infinite if it diverges."""
        state, totals = start(self.cell[0], self.problem, key), np.zeros(2)
        for _ in range(self.windows):
            mean, (state, sums) = self._call(_forward, point, state, key)
            totals += sums
            self._tick()
            if not np.isfinite(mean):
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
        state = start(self.cell[0], self.problem, key)
        visited: list[Point] = []
        for window in range(self.windows):
            for retries_left in range(_RETRIES, -1, -1):
                if window < self.warm_up:
                    (mean, (after, _)), slope = self._call(_forward, point, state, key), np.zeros_like(point)
                else:
                    (mean, (after, _)), slope = self._call(_gradient, point, state, key)
                if np.isfinite(mean) or np.array_equal(point, self.safe):
                    break
                point = (point + self.safe) / 2 if retries_left > 1 else self.safe
                self.damping /= 2
                visited[-1:] = [point] if visited else []
            if not np.isfinite(mean):
                return visited[:-1]
            state, self.safe = after, point
            self._tick()
            if window >= self.warm_up:
                self.path.append(Step(self.named(point), self._report(mean)))
                point = self._step(point, slope)
                visited.append(point)
        # Near a cliff, the last step is left out: no window has tried it.
        return visited if self.damping == 1 else [*visited[:-1], self.safe]

    def _step(self, point: Point, slope: Point) -> Point:
        # Slopes differ a hundredfold between calm and stormy windows, so that one window would swamp the rest.
        size = np.linalg.norm(slope)
        if not np.isfinite(size) or size == 0:
            return point
        update, self.memory = self.optimizer.update(jnp.asarray(slope / size**0.5), self.memory)
        return np.clip(point + self.damping * np.asarray(update), *self.bounds)
