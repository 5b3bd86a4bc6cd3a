"""The options and the interface that all filters share."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.compilation import compiled
from jaxmfenkf.errors import InputError, check_choice, check_count, check_range, is_traced
from jaxmfenkf.filters import analysis, forecast
from jaxmfenkf.filters.localization import TAPERS
from jaxmfenkf.filters.network import Network, survey
from jaxmfenkf.filters.noise import Noise
from jaxmfenkf.filters.state import Ensemble, FilterState, Setting, StepInfo
from jaxmfenkf.filters.variate import Variate
from jaxmfenkf.numerics import as_leaf, cast, replace
from jaxmfenkf.observations import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.reduction.levels import Level, move

UPDATES = ("perturbed", "deterministic", "transform")


def leaf(default: float | None) -> Any:
    """A number that `vmap` and `grad` can reach without a recompile."""
    return eqx.field(default=default, converter=as_leaf, kw_only=True)


def static(default: Any) -> Any:
    return eqx.field(default=default, static=True, kw_only=True)


class Filter(eqx.Module):
    """
    Options of every filter:
        members: the size of the full model's ensemble.
        inflation: multiplies its anomalies each cycle.
        inflate: "forecast" (before the analysis) or "analysis" (after it).
        update: "perturbed" (observations), "deterministic" (the DEnKF) or "transform" (the ETKF).
        localization: the distance in grid units at which the taper is about exp(−½). None for none.
        taper: "gaussian" or "gaspari-cohn".
        rotate: mix the members at random after each analysis.
        adaptive: multiply every inflation by a factor, 1 or more, that is learned from the innovations.
        relaxation: the fraction of the lost spread that is given back after the analysis.
        outlier_threshold: reject values whose innovation is more standard deviations than this.
        lag: also smooth each estimate with the observations of this many later cycles.
        calibrate: scale the reported uncertainty to the size that the innovations imply.
    """

    members: int = eqx.field(static=True, kw_only=True)
    inflation: Any = leaf(1.0)
    inflate: str = static("forecast")
    update: str = static("perturbed")
    localization: Any = leaf(None)
    taper: str = static("gaussian")
    rotate: bool = static(False)
    adaptive: bool = static(False)
    relaxation: Any = leaf(None)
    outlier_threshold: Any = leaf(None)
    lag: int = static(0)
    calibrate: bool = static(False)

    def __check_init__(self) -> None:
        check_count("members", self.members, 2)
        check_count("lag", self.lag, 0)
        check_choice("inflate", self.inflate, ["forecast", "analysis"])
        check_choice("update", self.update, UPDATES)
        check_choice("taper", self.taper, TAPERS)
        for name in ("inflation", "localization", "outlier_threshold"):
            check_range(name, getattr(self, name), 0)
        check_range("relaxation", self.relaxation, 0, 1, closed=True)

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
        parts = analysis.interleave(state.ensembles, state.controls)
        lifted = variate.lift([part[jnp.arange(self.members) % len(part)] for part in parts])
        total: Any = sum(variate.coefficient(index) * part for index, part in enumerate(lifted))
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

    # What follows is how the kinds of filter differ.

    @property
    def hierarchy(self) -> tuple[Level, ...]:
        return ()

    @property
    def variate(self) -> Variate:
        return Variate((), 1.0, signed=False)

    @property
    def perturbation_rule(self) -> tuple[str, ArrayLike]:
        return "total", 1.0

    @property
    def recentres_ancillaries(self) -> bool:
        return True

    @property
    def analyses_locally(self) -> bool:
        return False

    @property
    def tapers_ensemble(self) -> bool:
        return True

    @property
    def needs_climate(self) -> bool:
        return False

    def covariance_shares(
        self, observed: Float[Array, "rows count"], network: Network, noise: Noise
    ) -> tuple[ArrayLike, Scalar | None]:
        """The factors on the ensemble's covariance and on the climatology's."""
        return 1.0, None

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if str(value) != str(field.default):
                shown.append(f"{field.name}={value if eqx.is_array(value) else repr(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def simplified(filter: Filter) -> Filter:
    """With the options that are known to do nothing switched off, so that they do not even change the rounding."""

    def known_to_be(value: Any, neutral: float) -> bool:
        return value is not None and not is_traced(value) and bool(np.all(np.asarray(value) == neutral))

    changes: dict[str, Any] = {
        name: None for name in ("hybrid", "relaxation") if known_to_be(getattr(filter, name, None), 0)
    }
    inflations = [filter.inflation, *(level.inflation for level in filter.hierarchy)]
    if not filter.adaptive and all(known_to_be(inflation, 1) for inflation in inflations):
        changes["inflate"] = "forecast"
    return replace(filter, **changes)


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
    projected = [level.project(above) for level, above in zip(filter.hierarchy, ensembles, strict=False)]
    rows = sum(sizes) + filter.variate.signed * sum(sizes[:-1])
    return FilterState(
        ensemble=ensembles[0],
        controls=analysis.controls_of(filter, projected, ensembles[1:]),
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
    network = survey(filter, setting, observation)
    return analysis.analyse(filter, replace(state, setting=None), setting, observation, network, key)
