"""The interface that all filters share."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.centring import controls_of
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError, check_range, is_traced
from jaxmfenkf.core.numerics import Ensemble, as_leaf, cast, replace
from jaxmfenkf.filters import cycle, forecast
from jaxmfenkf.filters.checks import check_fit, check_state, warn_of_losses
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.preparation import prepared
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import move
from jaxmfenkf.models.drivers import Drivers
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem


class Filter(Options):
    """The methods of every filter."""

    def replace(self, **changes: Any) -> Self:
        """A checked copy with other arguments."""
        return dataclasses.replace(self, **changes)

    def init(self, problem: Problem, key: PRNGKeyArray) -> FilterState:
        """The first state. Each ensemble is its own random draw from the problem's initial states."""
        self.check(problem)
        return self.attach(first_state(prepared(self, problem.model), problem.model.grid, problem.pool, key), problem)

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
        return replace(_forecast(prepared(self, setting.model), state, as_leaf(duration), key, given), setting=setting)

    def analyse(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        """Correct the state with one record."""
        model = _setting(state).model
        if not isinstance(observation, Observation):
            raise InputError("analyse takes one Observation. From Observations, pick one with record(cycle).")
        observation = locate(observation, model.grid)
        filter = prepared(self, model, observation)
        _check_state(filter, state, model.grid)
        analysed, info = analyse_located(filter, state, observation, key)
        if not is_traced(info):
            warn_of_losses(*jax.device_get((info.used[None], info.undefined[None], info.blind[None])))
        return replace(analysed, setting=state.setting), info

    def step(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        """One cycle: a forecast to the time of `observation`, then its analysis."""
        forecast_key, analysis_key = jax.random.split(key)
        return self.analyse(self.forecast(state, observation.duration, forecast_key), observation, analysis_key)

    def total_ensemble(self, state: FilterState) -> Ensemble:
        """`members` samples of the total variate, centred on the estimate.

        With levels, the principal ensemble only bounds the uncertainty; these have the covariance that the
        analysis uses. Without levels they are the ensemble itself.
        """
        filter = self if state.setting is None else prepared(self, state.setting.model)
        parts = state.parts
        variate = cast(filter, state.ensemble.dtype).variate.weighed(parts)
        lifted = variate.lift([part[jnp.arange(self.members) % len(part)] for part in parts])
        total = jnp.stack([variate.coefficient(index) * part for index, part in enumerate(lifted)]).sum(axis=0)
        total += (variate.total_mean(parts) - total.mean(axis=0))[None]
        return total if state.setting is None else state.setting.model.grid.constrain(total)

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
def first_state(filter: Filter, grid: Geometry, pool: Float[Array, "count ..."], key: PRNGKeyArray) -> FilterState:
    filter = cast(filter, pool.dtype)
    sizes = [filter.members, *(level.members for level in filter.hierarchy)]
    ensembles = [
        move(filter.hierarchy, forecast.draw(pool, size, jax.random.fold_in(key, depth)), 0, depth)
        for depth, size in enumerate(sizes)
    ]
    grids = [grid, *(level.model.grid for level in filter.hierarchy)]
    ensembles = [own.constrain(ensemble) for own, ensemble in zip(grids, ensembles, strict=True)]
    controls = controls_of(filter.hierarchy, ensembles, filter.on_total)
    rows = sum(sizes) + filter.variate.signed * sum(len(control) for control in controls)
    return FilterState(
        ensemble=ensembles[0],
        controls=controls,
        ancillaries=tuple(ensembles[1:]),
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
    network = cycle.network_of(filter, setting, observation)
    return cycle.analyse(filter, replace(state, setting=None), setting.model, observation, network, key)
