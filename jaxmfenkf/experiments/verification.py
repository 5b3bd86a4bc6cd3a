"""The skill of forecasts that start from a filter's analyses."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxmfenkf import diagnostics
from jaxmfenkf.analysis.prediction import compare, observe, with_external
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.assimilation import Loop, check_arguments, start
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.draws import fold_in
from jaxmfenkf.core.errors import InputError, check_count
from jaxmfenkf.core.numerics import flatten, replace
from jaxmfenkf.filters.base import Filter, Moments
from jaxmfenkf.filters.specialization import specialized
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem

if TYPE_CHECKING:
    import xarray as xr

# Sets the forecasts' random numbers apart from the filter's, whose cycles count from 0.
_STREAM = 2**30
_DESCRIPTIONS = {
    "rmse": "root mean square error of the forecast's mean",
    "spread": "root mean square of its uncertainty",
    "crps": "continuous ranked probability score, as a mean over the state",
    "misfit": "mean of ((value − forecast) / error)² over the observations",
}


class _Sums(NamedTuple):
    """Of one forecast at one lead. All are 0 for one that is not made.

    Attributes:
        squared_error, variance, crps: means over the whole state, and then over each named field.
        misfit, values: the sum over the observations, and their number.
    """

    forecasts: Scalar
    squared_error: Float[Array, " parts"]
    variance: Float[Array, " parts"]
    crps: Float[Array, " parts"]
    misfit: Scalar
    values: Scalar


def verify(filter: Filter, problem: Problem, key: PRNGKeyArray, *, leads: int = 20, every: int = 1) -> "xr.Dataset":
    """Run a filter, forecast from its analyses after the spin-up, and score the forecasts by their lead.

    Lead 0 is the analysis, and its misfit is to the values that it has just used. At any other lead no value has been
    seen. A forecast ends at the problem's last cycle, so longer leads have fewer.

    Args:
        filter, problem, key: as for `assimilate`, whose analyses these are.
        leads: the length of each forecast, in cycles.
        every: a forecast starts from one analysis in this many. The cost is that of 1 + `leads` / `every` runs.

    Returns:
        A Dataset over `lead`, with `spread` and `misfit`, and with a truth also `rmse` and `crps`. Named fields have
        `NAME_rmse`, `NAME_spread` and `NAME_crps`. Its coordinates give the `lead_time` and the number of `forecasts`.

    Example:
        >>> problem = mf.presets.lorenz96(cycles=80, spinup=40)
        >>> skill = mf.verify(mf.EnKF(members=40, inflation=1.06), problem, jax.random.key(0), leads=10)
        >>> bool(skill["rmse"].sel(lead=10) > skill["rmse"].sel(lead=0))
        True
    """
    check_arguments(filter, problem)
    check_count("leads", leads, 0)
    check_count("every", every, 1)
    longest = problem.cycles - problem.spinup - 1
    if leads > longest:
        raise InputError(
            f"leads = {leads}, but only {longest} cycles follow the first analysis after the spin-up. "
            "Use fewer leads, or a longer problem."
        )
    state = start(filter, problem, key)
    filter = specialized(filter, problem.model, problem.observations)
    is_finite, sums = jax.device_get(_verified(filter, problem, key, state, leads, every))
    if not is_finite.all():
        raise InputError(
            f"The filter blew up in cycle {np.argmin(is_finite) + 1}, so there are no forecasts to score. "
            "Try more members, localization or less inflation."
        )
    return _as_dataset(jax.tree.map(lambda x: x.sum(axis=0, dtype=float), sums), problem)


@compiled
def _verified(
    filter: Filter, problem: Problem, key: PRNGKeyArray, state: FilterState, leads: int, every: int
) -> tuple[Array, _Sums]:
    """For each cycle: whether its analysis is finite, and the sums of the forecast from it at each lead."""
    loop = Loop.of(filter, problem)
    last = problem.cycles

    def from_analysis(analysis: FilterState, info: StepInfo) -> tuple[Array, _Sums]:
        first = analysis.cycle
        since_spinup = first - problem.spinup - 1
        is_start = (since_spinup >= 0) & (since_spinup % every == 0)
        record = loop.problem.observed.record(first)
        moments = Moments(info.mean, info.variance)
        at_analysis = _scores(loop, replace(analysis, setting=loop.setting), moments, record, info.feedback.analysis)
        nothing = jax.tree.map(jnp.zeros_like, at_analysis)
        at_analysis = jax.tree.map(lambda own: jnp.where(is_start, own, 0), at_analysis)

        def one_lead(state: FilterState, cycle: Int[Array, ""]) -> tuple[FilterState, _Sums]:
            own_key = fold_in(fold_in(key, _STREAM + first), cycle)
            is_made = is_start & (cycle <= last)
            return lax.cond(is_made, lambda: _forecast(loop, state, cycle, own_key), lambda: (state, nothing))

        _, later = lax.scan(one_lead, analysis, first + 1 + jnp.arange(leads, dtype=first.dtype))
        sums = jax.tree.map(lambda own, rest: jnp.concatenate([own[None], rest]), at_analysis, later)
        return jnp.isfinite(info.mean.sum()), sums

    return loop.run(state, key, last, from_analysis)[1]


def _forecast(loop: Loop, state: FilterState, cycle: Int[Array, ""], key: PRNGKeyArray) -> tuple[FilterState, _Sums]:
    """One cycle further, with no analysis."""
    filter = loop.filter
    grid = loop.problem.model.grid
    state = replace(state, setting=loop.setting, cycle=cycle - 1, time=loop.time_after(cycle - 1), lead=0 * state.lead)
    state, record = filter.forecast_for(state, loop.problem.observed.record(cycle), key)
    state = replace(state, cycle=cycle)

    ensembles = state.all.transformed(filter.grids(grid))
    variate = filter.variate.weighted_for(ensembles)
    predicted = with_external(variate, observe(variate, ensembles, record, grid), record, [1] * len(filter.sizes))
    prediction = compare(variate, predicted, record)
    is_defined = jnp.all(jnp.isfinite(jnp.concatenate(predicted.parts)), axis=0)
    expected = jnp.where(is_defined, prediction.expected, jnp.nan)
    return replace(state, setting=None), _scores(loop, state, filter.moments(state), record, expected)


def _scores(loop: Loop, state: FilterState, moments: Moments, record: Observation, expected: Array) -> _Sums:
    """`expected` is what the estimate predicts of the record, whose withheld values count too."""
    problem = loop.problem
    parts = _parts(problem).values()

    def means_of(values: Array) -> Float[Array, " parts"]:
        return jnp.stack([values.reshape(-1)[part].mean() for part in parts])

    variance = means_of(moments.variance)
    squared_error = crps = jnp.zeros_like(variance)
    if problem.truth is not None:
        truth = problem.truth[state.cycle].reshape(-1)
        squared_error = means_of((moments.mean.reshape(-1)[: len(truth)] - truth) ** 2)
        crps = means_of(diagnostics.crps(flatten(loop.filter.total_ensemble(state))[:, : len(truth)], truth))

    is_scored = (record.status <= Status.WITHHELD) & (jnp.isfinite(expected) | ~jnp.isfinite(variance[0]))
    residuals = record.values - expected
    if record.period is not None:
        residuals = near(residuals, 0 * residuals, record.period)
    error = Noise.of(record).deviation if record.error is None else record.error
    misfit = jnp.sum(jnp.where(is_scored, residuals / error, 0) ** 2)
    return _Sums(jnp.ones_like(misfit), squared_error, variance, crps, misfit, is_scored.sum().astype(misfit.dtype))


def _parts(problem: Problem) -> dict[str, slice]:
    """The stretches of the flat state that are scored, by the prefixes of their scores' names."""
    grid = problem.model.grid
    parts = {"": slice(grid.field_size)}
    if isinstance(grid.own, Fields):
        parts |= {f"{name.replace('/', '_')}_": part for name, part in grid.own.domain.slices.items()}
    return parts


def _as_dataset(sums: _Sums, problem: Problem) -> "xr.Dataset":
    import xarray as xr

    forecasts = np.asarray(sums.forecasts)
    by_part: dict[str, Array | np.ndarray] = {"spread": np.sqrt(sums.variance.T / forecasts)}
    if problem.truth is not None:
        by_part = {"rmse": np.sqrt(sums.squared_error.T / forecasts), **by_part, "crps": sums.crps.T / forecasts}
    variables = {}
    for number, prefix in enumerate(_parts(problem)):
        for name, scores in by_part.items():
            variables[prefix + name] = ("lead", scores[number], {"long_name": _DESCRIPTIONS[name]})
    with np.errstate(invalid="ignore"):
        variables["misfit"] = ("lead", sums.misfit / sums.values, {"long_name": _DESCRIPTIONS["misfit"]})

    leads = np.arange(len(forecasts))
    times = problem.times[problem.spinup :]
    lead_times = [np.mean(times[lead:] - times[: len(times) - lead]) for lead in leads]
    coordinates = {
        "lead": ("lead", leads, {"long_name": "cycles since the analysis"}),
        "lead_time": ("lead", lead_times, {"long_name": "mean time since the analysis"}),
        "forecasts": ("lead", forecasts.astype(int), {"long_name": "forecasts that were scored"}),
    }
    return xr.Dataset(variables, coordinates)
