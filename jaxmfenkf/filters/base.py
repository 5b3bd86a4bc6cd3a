"""The interface that all filters share."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.members import with_controls
from jaxmfenkf.analysis.observing import Columns, ObservingSystem, survey
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.draws import fold_in, split
from jaxmfenkf.core.errors import InputError, check_range, is_traced
from jaxmfenkf.core.numerics import Ensemble, anomalies, as_leaf, cast, replace
from jaxmfenkf.filters import cycle, forecast
from jaxmfenkf.filters.checks import check_fit, check_state, warn_of_fallbacks, warn_of_losses
from jaxmfenkf.filters.fallback import rescued
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.preparation import prepared
from jaxmfenkf.filters.slots import through_slots
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import move
from jaxmfenkf.models.drivers import Drivers
from jaxmfenkf.models.sharded import Sharded, by_members, stays_divided
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem


class Filter(Options):
    """The methods of every filter. A subclass may override any; `assimilate` runs `init`, and then scans `step`."""

    def replace(self, **changes: Any) -> Self:
        """A checked copy with other arguments."""
        return dataclasses.replace(self, **changes)

    def init(self, problem: Problem, key: PRNGKeyArray) -> FilterState:
        """The first state. Each ensemble is its own random draw from the problem's initial states."""
        self.check(problem)
        model = problem.model
        sharded = model if stays_divided(model) else None
        return self.attach(first_state(prepared(self, model), model.grid, problem.pool, key, sharded), problem)

    def attach(self, state: FilterState, problem: Problem) -> FilterState:
        """Make a stored state, such as `result.state`, ready for further steps on `problem`."""
        self.check_state(state, problem)
        return replace(state, setting=cast(Setting.of(problem, self.needs_climate), state.ensemble.dtype))

    def forecast(
        self,
        state: FilterState,
        duration: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
        *,
        inputs: Mapping[str, ArrayLike] | None = None,
    ) -> FilterState:
        """Advance every ensemble.

        Args:
            duration: by default the problem's interval.
            key: only model noise, and a model that names one, need it.
            inputs: this forecast's own; by default the problem's row for the next cycle.
        """
        setting = _setting(state)
        if key is None and setting.model_noise is not None:
            raise InputError("This problem has model noise, so a forecast needs a `key`.")
        if duration is None and setting.interval is None:
            raise InputError("Give a `duration`: the problem has no interval.")
        check_range("duration", duration, 0, closed=True)
        given = {name: as_leaf(value, name) for name, value in (inputs or {}).items()}
        for name, rows in setting.inputs.items():
            if name not in given and not is_traced(state.cycle) and state.cycle >= len(rows):
                raise InputError(
                    f"inputs[{name!r}] ends at cycle {len(rows)}. Pass later ones as forecast(inputs=...)."
                )
        own = replace(state, setting=replace(setting, surveyed=None, surveyed_for=None))
        return replace(_forecast(prepared(self, setting.model), own, as_leaf(duration), key, given), setting=setting)

    def analyse(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        """Correct the state with one record."""
        setting = _setting(state)
        if not isinstance(observation, Observation):
            raise InputError("analyse takes one Observation. From Observations, pick one with record(cycle).")
        surveyed = setting.surveyed if _is_same(places_of(self, observation), setting.surveyed_for) else None
        if surveyed is None:
            observation = locate(observation, setting.model.grid)
        filter = prepared(self, setting.model, observation)
        _check_state(filter, state, setting.model.grid)
        own = replace(state, setting=replace(setting, surveyed=surveyed, surveyed_for=None))
        analysed, info = analyse_located(filter, own, observation, key)
        if not is_traced(info):
            warn_of_losses(*jax.device_get((info.used[None], info.undefined[None], info.blind[None])))
            warn_of_fallbacks(info.fell_back)
        return replace(analysed, setting=state.setting), info

    def step(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        """One cycle: a forecast to the time of `observation`, then its analysis."""
        forecast_key, analysis_key = split(key)
        return self.analyse(*self.forecast_for(state, observation, forecast_key), analysis_key)

    def forecast_for(
        self, state: FilterState, observation: Observation, key: PRNGKeyArray
    ) -> tuple[FilterState, Observation]:
        """The forecast to the time of `observation`, and that record with what was predicted of it on the way."""
        if isinstance(observation, Observation) and observation.age is not None and _setting(state).slots > 1:
            return through_slots(self.forecast, prepared(self, _setting(state).model), state, observation, key)
        return self.forecast(state, observation.duration, key), observation

    def total_ensemble(self, state: FilterState) -> Ensemble:
        """`members` samples of the total variate, centred on the estimate.

        With levels, the principal ensemble only bounds the uncertainty; these have the covariance that the
        analysis uses. Without levels they are the ensemble itself.
        """
        filter = self if state.setting is None else prepared(self, state.setting.model)
        grid = None if state.setting is None else state.setting.model.grid
        ensembles = state.all if grid is None else state.all.on(filter.grids(grid), "transformed")
        variate = cast(filter, state.ensemble.dtype).variate
        variate = variate.weighed(variate.misses(ensembles))
        lifted = variate.lift(ensembles.map(lambda x: x[jnp.arange(self.members) % len(x)]))
        total = sum(variate.coefficient(term) * x for term, x in zip(variate.terms, lifted.parts, strict=True))
        total = variate.total_mean(ensembles)[None] + anomalies(total)  # type: ignore[arg-type]
        return total if grid is None else grid.constrain(grid.untransformed(total))

    def check(self, problem: Problem) -> None:
        """Raise InputError if this filter cannot run on `problem`. Nothing is compiled."""
        check_fit(prepared(self, problem.model), problem)

    def check_state(self, state: FilterState, problem: Problem) -> None:
        """Raise InputError if `state` is not one of this filter on this problem."""
        _check_state(prepared(self, problem.model), state, problem.model.grid)


def _check_state(filter: Filter, state: FilterState, grid: Geometry) -> None:
    shapes = [(filter.members, *grid.shape), *((level.members, *level.model.shape) for level in filter.hierarchy)]
    check_state(state, shapes, filter.lag, grid.shape if filter.adaptive == "local" else ())


def _setting(state: FilterState) -> Setting:
    if state.setting is None:
        raise InputError("This state has no model with it. Use filter.attach(state, problem) first.")
    return state.setting


@compiled
def first_state(
    filter: Filter, grid: Geometry, pool: Float[Array, "count ..."], key: PRNGKeyArray, sharded: Sharded | None
) -> FilterState:
    filter = cast(filter, pool.dtype)
    sizes = [filter.members, *(level.members for level in filter.hierarchy)]
    grids = filter.grids(grid)
    pool = grid.transformed(by_members(sharded, pool))
    independent = [
        own.bound(move(filter.hierarchy, forecast.draw(pool, size, fold_in(key, depth)), 0, depth))
        for depth, (own, size) in enumerate(zip(grids, sizes, strict=True))
    ]
    ensembles = with_controls(filter.hierarchy, independent, filter.on_total).on(grids, "untransformed")
    rows = sum(filter.variate.block_sizes(ensembles))
    return FilterState(
        *ensembles._replace(principal=by_members(sharded, ensembles.principal)),
        cycle=jnp.zeros((), jnp.int32),
        time=jnp.zeros((), pool.dtype),
        log_inflation=jnp.zeros(grid.shape if filter.adaptive == "local" else (), pool.dtype),
        calibration=jnp.zeros(2, pool.dtype),
        lagged_means=jnp.zeros((filter.lag, pool[0].size), pool.dtype),
        lagged_rows=jnp.zeros((filter.lag, rows, pool[0].size), pool.dtype),
        setting=None,
    )


@compiled
def _forecast(
    filter: Filter, state: FilterState, duration: Scalar | None, key: PRNGKeyArray | None, inputs: Drivers
) -> FilterState:
    filter, duration, inputs = cast((filter, duration, inputs), state.ensemble.dtype)
    setting = _setting(state)
    span = setting.interval or 0.0 if duration is None else duration
    inputs = {name: rows[state.cycle] for name, rows in setting.inputs.items()} | dict(inputs)
    return forecast.forecast(filter.hierarchy, replace(state, setting=None), setting, span, key, inputs)


@compiled
def analyse_located(
    filter: Filter, state: FilterState, observation: Observation, key: PRNGKeyArray
) -> tuple[FilterState, StepInfo]:
    filter, observation = cast((filter, observation), state.ensemble.dtype)
    setting = _setting(state)
    surveyed = setting.surveyed or survey_of(filter, setting, observation)
    # Reverse mode stores the state before each analysis and recomputes the rest. Integrators do likewise.
    analyse = jax.checkpoint(lambda state, key: cycle.analyse(filter, state, setting.model, observation, surveyed, key))
    state, fell_back = rescued(filter, replace(state, setting=None), setting.model.grid, observation, key)
    state, info = analyse(state, key)
    return state, info._replace(fell_back=fell_back)


def survey_of(filter: Filter, setting: Setting, observation: Observation) -> tuple[ObservingSystem, Columns]:
    grid = setting.model.grid
    return survey(observation, grid, filter.hierarchy, filter.localizer(grid, observation), setting.snapshots)


def places_of(filter: Filter, observation: Observation) -> Any:
    """All that a survey depends on."""
    return filter, replace(
        observation, values=None, error=None, covariance=None, given_status=None, duration=None, given=None, age=None
    )


def _is_same(tree: Any, other: Any) -> bool:
    """By identity, which is all that can be asked of traced arrays."""
    (leaves, structure), (others, other_structure) = jax.tree.flatten(tree), jax.tree.flatten(other)
    return other is not None and structure == other_structure and all(map(operator.is_, leaves, others))  # type: ignore[operator]
