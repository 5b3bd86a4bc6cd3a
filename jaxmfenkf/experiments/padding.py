"""Running a small ensemble inside a larger one, so that several sizes share one compilation.

The spare members of a padded ensemble copy its first member through the forecast. For the analysis they sit at the
mean of the true members, whose anomalies are stretched so that the whole has their covariance. An update that is
linear in the anomalies then moves the true members exactly as it would have alone, and leaves the others at the mean.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.numerics import Ensemble, einsum, replace
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.kinds import AnchoredEnKF, EnKF, MFEnKF, MLEnKF
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.levels.hierarchy import is_linear
from jaxmfenkf.models import ODE, QG, Model, Quadratic, StepModel
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.stages.names import taper_of

Sizes = tuple[int, ...]


class _Padded(Filter):
    """`counts` are the numbers of true members: the full model's, and then each level's."""

    counts: Int[Array, " depths"] = eqx.field(default=None, kw_only=True)

    def init(self, problem: Problem, key: PRNGKeyArray) -> FilterState:
        # The first members of a larger draw are those of a smaller one.
        return self._each(_filled, super().init(problem, key))

    def analyse(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        if state.start is not None:
            starts = self._each(_stretched, state.holding(state.start.ensembles)).all
            state = replace(state, start=state.start._replace(ensembles=starts))
        analysed, info = super().analyse(self._each(_stretched, state), observation, key)
        return self._each(_shrunk, analysed), info

    def perturbations(self, noise: Noise, key: PRNGKeyArray, sizes: Sequence[int]) -> list[Array]:
        firsts = jnp.cumsum(self.counts) - self.counts
        blocks = []
        for depth, size in enumerate(sizes):
            draws = noise.draws(key, firsts[depth] + jnp.arange(size), self.counts.sum())
            blocks.append(_stretch(draws, self.counts[depth])[1])
        return blocks

    def _each(self, change: Callable[[Ensemble, Array], Ensemble], state: FilterState) -> FilterState:
        pairs = zip(state.parts, self.variate.terms, strict=True)
        return state.with_parts([change(part, self.counts[term.partner]) for part, term in pairs])


class _PaddedEnKF(_Padded, EnKF):
    pass


class _PaddedMFEnKF(_Padded, MFEnKF):
    pass


class _PaddedMLEnKF(_Padded, MLEnKF):
    pass


class _PaddedAnchoredEnKF(_Padded, AnchoredEnKF):
    pass


_PADDED: dict[type[Filter], type[Filter]] = {
    EnKF: _PaddedEnKF,
    MFEnKF: _PaddedMFEnKF,
    MLEnKF: _PaddedMLEnKF,
    AnchoredEnKF: _PaddedAnchoredEnKF,
}


def _is_true(ensemble: Ensemble, count: Array) -> Array:
    return (jnp.arange(len(ensemble)) < count).reshape(-1, *[1] * (ensemble.ndim - 1))


def _stretch(ensemble: Ensemble, count: Array, power: float = 0.5) -> tuple[Float[Array, "1 ..."], Ensemble]:
    """The mean of the true members, and their anomalies times a power of the ratio of the degrees of freedom."""
    is_true = _is_true(ensemble, count)
    number = count.astype(ensemble.dtype)
    mean = einsum("m,m...->...", is_true.ravel().astype(ensemble.dtype) / number, ensemble)[None]
    ratio = max(len(ensemble) - 1, 1) / jnp.maximum(number - 1, 1)
    return mean, jnp.where(is_true, ratio**power * (ensemble - mean), 0)


def _stretched(ensemble: Ensemble, count: Array) -> Ensemble:
    return jnp.add(*_stretch(ensemble, count))


def _shrunk(ensemble: Ensemble, count: Array) -> Ensemble:
    return _filled(jnp.add(*_stretch(ensemble, count, -0.5)), count)


def _filled(ensemble: Ensemble, count: Array) -> Ensemble:
    return jnp.where(_is_true(ensemble, count), ensemble, ensemble[:1])


def resized(filter: Filter, sizes: Sizes) -> Filter:
    """Unchecked."""
    if not filter.hierarchy:
        return replace(filter, members=sizes[0])
    levels = tuple(replace(level, members=size) for level, size in zip(filter.hierarchy, sizes[1:], strict=True))
    return replace(filter, members=sizes[0], levels=levels)


def padded(filter: Filter, sizes: Sizes) -> Filter:
    """A filter with ensembles of these `sizes` whose scores are those of `filter`, if `can_pad` says so."""
    larger = resized(filter, sizes)
    fields = {field.name: getattr(larger, field.name) for field in dataclasses.fields(larger)}
    blank: Filter = object.__new__(_PADDED[type(filter)])
    return replace(blank, **fields, counts=np.array(filter.sizes, np.int32))


def can_pad(filter: Filter, problem: Problem) -> bool:
    """Whether every step is known to treat the anomalies linearly, and to take no notice of their number."""
    if type(filter) not in _PADDED or problem.observations is None:
        return False
    levels = filter.hierarchy
    inflations = [filter.inflation, filter.relaxation, *(level.inflation for level in levels)]
    models = [problem.model, *(level.model for level in levels)]
    return (
        isinstance(filter.update, str)
        and filter.own_analysis is None
        and all(x is None or isinstance(x, dict) or eqx.is_array(x) for x in inflations)
        and taper_of(filter.taper).of_correlation is None
        and not filter.rotate
        and filter.centres_on_total
        and not (filter.is_anchored and filter.members > 1)
        and len(levels) <= 1
        and is_linear(levels)
        and all(map(_treats_members_apart, models))
        and problem.observations.linear
        and problem.slots == 1
        and max(filter.sizes) < len(problem.pool)
    )


def _treats_members_apart(model: Model) -> bool:
    if type(model) not in (ODE, StepModel, QG, Quadratic):
        return False
    return not (model.grid.bounded or model.grid.transforms)


# Whether padding pays is judged by counting operations, not by the clock, so that a resumed sweep decides alike.
_OPERATIONS_A_SECOND = {"cpu": 5e9, "other": 5e11}
_COMPILE_SECONDS = {"cpu": 3.0, "other": 10.0}
_PRODUCTS_ARE_QUICKER = 8
_USUAL_STEPS = 16


def shared_sizes(
    filter: Filter, problem: Problem, runs: dict[Sizes, int], devices: int, backend: str
) -> dict[Sizes, Sizes]:
    """For each of the sizes that have `runs`, those that it is padded to: its own, if compiling is the cheaper."""
    backend = "cpu" if backend == "cpu" else "other"
    forecasts = [
        _forecast_operations(model, problem) for model in (problem.model, *(x.model for x in filter.hierarchy))
    ]

    def seconds(sizes: Sizes) -> float:
        forecast = sum(size * each for size, each in zip(sizes, forecasts, strict=True))
        work = forecast + _analysis_operations(filter, problem, sum(sizes))
        return work * problem.cycles / _OPERATIONS_A_SECOND[backend] / devices

    # The cheapest way to cut the sizes, in order of cost, into stretches that each share one compilation.
    ordered = sorted(runs, key=seconds)
    cheapest: list[tuple[float, dict[Sizes, Sizes]]] = [(0.0, {})]
    for stop in range(1, len(ordered) + 1):
        options = []
        for first in range(stop):
            stretch = ordered[first:stop]
            roomy = tuple(map(max, zip(*stretch, strict=True)))
            own = _COMPILE_SECONDS[backend] + seconds(roomy) * sum(runs[sizes] for sizes in stretch)
            options.append((cheapest[first][0] + own, cheapest[first][1] | dict.fromkeys(stretch, roomy)))
        cheapest.append(min(options, key=lambda option: option[0]))
    return cheapest[-1][1]


def _analysis_operations(filter: Filter, problem: Problem, rows: int) -> float:
    size = problem.model.grid.size
    count = problem.observed.count
    neighbours = getattr(filter, "neighbours", None)
    if filter.localization is None:
        return 2 * rows**2 * (size / _PRODUCTS_ARE_QUICKER + count) + 30 * rows * size
    if neighbours or filter.update_rule.square_root:
        patches = size / getattr(filter, "patch", 1) ** 2
        return patches * (neighbours or count) * (rows + 20) ** 2 / 3
    return 4 * size * count * rows / _PRODUCTS_ARE_QUICKER


def _forecast_operations(model: Model, problem: Problem) -> float:
    """Of one member in one cycle."""
    inputs = {name: rows[0] for name, rows in problem.inputs.items()}
    drivers = {**inputs, "time": np.zeros(()), "key": jax.random.key(0)}
    state = jax.ShapeDtypeStruct((1, *model.shape), problem.precision)
    duration = float(problem.times[-1]) / problem.cycles
    return _operations(jax.make_jaxpr(lambda state: model.drive(state, duration, drivers))(state).jaxpr)


def _operations(jaxpr: Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        inner = sum(_operations(part) for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns"))
        own = sum(math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars)
        if equation.primitive.name == "scan":
            inner *= equation.params["length"]
        elif equation.primitive.name == "while":
            inner *= _USUAL_STEPS
        elif equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            shape = getattr(equation.invars[0].aval, "shape", ())
            own *= 2 * math.prod(shape[axis] for axis in summed) / _PRODUCTS_ARE_QUICKER
        total += inner or own
    return total
