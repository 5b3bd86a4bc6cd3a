"""The interface that all filters share."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmfenkf.analysis.centring import controls_of
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError, is_traced
from jaxmfenkf.core.numerics import Ensemble, as_leaf, cast, replace
from jaxmfenkf.filters import cycle, forecast
from jaxmfenkf.filters.options import Options, simplified
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.levels.level import move
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem


class Filter(Options):
    """The methods of every filter."""

    def init(self, problem: Problem, key: PRNGKeyArray) -> FilterState:
        """The first state. Each ensemble is its own random draw from the problem's initial states."""
        self.check(problem)
        return self.attach(_init(self, problem.pool, key), problem)

    def attach(self, state: FilterState, problem: Problem) -> FilterState:
        """Make a stored state, such as `result.state`, ready for further steps on `problem`."""
        return replace(state, setting=cast(Setting.of(problem, self.needs_climate), state.ensemble.dtype))

    def forecast(
        self, state: FilterState, duration: ArrayLike | None = None, key: PRNGKeyArray | None = None
    ) -> FilterState:
        """Advance every ensemble, by default by the problem's interval. Only model noise needs the key."""
        setting = _setting(state)
        if key is None and setting.model_noise is not None:
            raise InputError("This problem has model noise, so a forecast needs a `key`.")
        if duration is None and setting.interval is None:
            raise InputError("Give a `duration`: the problem has no interval.")
        return replace(_forecast(self, state, as_leaf(duration), key), setting=setting)

    def analyse(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        """Correct the state with one record."""
        observation.check_against(_setting(state).model.grid)
        analysed, info = _analyse(simplified(self), state, observation, key)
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
        variate = cast(self, state.ensemble.dtype).variate
        parts = state.parts
        lifted = variate.lift([part[jnp.arange(self.members) % len(part)] for part in parts])
        total = jnp.stack([variate.coefficient(index) * part for index, part in enumerate(lifted)]).sum(axis=0)
        return total + (variate.total_mean(parts) - total.mean(axis=0))[None]

    def check(self, problem: Problem) -> None:
        """Raise InputError if this filter cannot run on `problem`. Nothing is compiled."""
        if len(problem.pool) < self.members:
            raise InputError(
                f"members = {self.members}, but the problem has only {len(problem.pool)} states to start from. "
                "Use fewer members, or give more initial states."
            )
        if self.hierarchy and self.hierarchy[0].project.source != problem.model.shape:
            raise InputError(
                f"levels.0 was built for states of shape {self.hierarchy[0].project.source}, "
                f"but the model's have shape {problem.model.shape}."
            )
        if self.needs_climate and (problem.snapshots is None or len(problem.snapshots) < 2):
            raise InputError("A hybrid or shrinkage covariance needs the problem's `snapshots`.")
        for name in ("inflation", "localization"):
            if not is_traced(value := getattr(self, name)) and value is not None and value.ndim:
                raise InputError(f"{name} must be one number. To run several, use jax.vmap or a sweep.")


def _setting(state: FilterState) -> Setting:
    if state.setting is None:
        raise InputError("This state has no model with it. Use filter.attach(state, problem) first.")
    return state.setting


@compiled
def _init(filter: Filter, pool: Float[Array, "count ..."], key: PRNGKeyArray) -> FilterState:
    filter = cast(filter, pool.dtype)
    sizes = [filter.members, *(level.members for level in filter.hierarchy)]
    ensembles = [
        move(filter.hierarchy, forecast.draw(pool, size, jax.random.fold_in(key, depth)), 0, depth)
        for depth, size in enumerate(sizes)
    ]
    rows = sum(sizes) + filter.variate.signed * sum(sizes[:-1])
    return FilterState(
        ensemble=ensembles[0],
        controls=controls_of(filter.hierarchy, ensembles, filter.on_total),
        ancillaries=tuple(ensembles[1:]),
        cycle=jnp.zeros((), jnp.int32),
        log_inflation=jnp.zeros((), pool.dtype),
        calibration=jnp.zeros(2, pool.dtype),
        lagged_means=jnp.zeros((filter.lag, pool[0].size), pool.dtype),
        lagged_rows=jnp.zeros((filter.lag, rows, pool[0].size), pool.dtype),
        setting=None,
    )


@compiled
def _forecast(filter: Filter, state: FilterState, duration: Any, key: PRNGKeyArray | None) -> FilterState:
    filter, duration = cast((filter, duration), state.ensemble.dtype)
    setting = _setting(state)
    span: Any = setting.interval if duration is None else duration
    return forecast.forecast(filter.hierarchy, replace(state, setting=None), setting, span, key)


@compiled
def _analyse(
    filter: Filter, state: FilterState, observation: Observation, key: PRNGKeyArray
) -> tuple[FilterState, StepInfo]:
    filter, observation = cast((filter, observation), state.ensemble.dtype)
    setting = _setting(state)
    network = cycle.network_of(filter, setting, observation)
    return cycle.analyse(filter, replace(state, setting=None), setting.model, observation, network, key)
