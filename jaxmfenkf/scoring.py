"""One cycle's scores, and what a run's scores say of its health. Only here is the truth looked at."""

import logging
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf import diagnostics
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.numerics import Ensemble, flatten, safe_sqrt
from jaxmfenkf.filters.checks import warn_of_fallbacks, warn_of_losses
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import History

logger = logging.getLogger("jaxmfenkf")

_RUNAWAY = 3


def usual_precision(problem: Problem) -> Float[Array, " state"]:
    """One over each variable's variance in the problem's states, or 0."""
    stacks = [flatten(x[:: max(1, len(x) // 16)]) for x in (problem.initial, problem.snapshots) if x is not None]
    variance = jnp.stack([jnp.var(x, axis=0) for x in stacks]).max(axis=0)
    return jnp.where(variance > 0, 1 / jnp.where(variance > 0, variance, 1), 0)


def score(
    problem: Problem,
    ensemble: Ensemble,
    info: StepInfo,
    observation: Observation,
    cycle: Int[Array, ""],
    lag: int,
    ranked: bool,
    precision: Float[Array, " state"],
) -> History:
    grid, variance = problem.model.grid, info.variance.reshape(-1)
    whole = slice(grid.field_size)

    def by_field(function: Callable[[slice], Any]) -> dict[str, Array] | None:
        own = grid.own
        return {name: function(part) for name, part in own.domain.slices.items()} if isinstance(own, Fields) else None

    def error(estimate: Array, frame: Array, part: slice = whole) -> Array | None:
        if problem.truth is None:
            return None
        return diagnostics.rmse(estimate.reshape(-1)[part], problem.truth[frame].reshape(-1)[part])

    def count(status: Status) -> Array | None:
        return (
            None
            if observation.locations is None and observation.given_status is None
            else jnp.sum(info.feedback.status == status, dtype=jnp.int32)
        )

    crps, ranks = None, None
    if ranked and problem.truth is not None:
        truth = jnp.pad(problem.truth[cycle].reshape(-1), (0, grid.size - grid.field_size)).reshape(1, *grid.shape)
        exact, present = observation.predict(truth, grid)[0], jnp.asarray(observation.present)
        offset = cycle * observation.count
        ranks = tuple(diagnostics.rank_histogram(members, exact, present, offset=offset) for members in info.predicted)
        scores = jnp.where(present, diagnostics.crps(info.predicted[0], exact), 0)
        crps = jnp.where(present.any(), scores.sum() / jnp.maximum(present.sum(), 1).astype(scores.dtype), jnp.nan)

    withheld_misfit = None
    if observation.given_status is not None and observation.error is not None:
        miss = jnp.where(info.feedback.status == Status.WITHHELD, observation.values - info.feedback.analysis, 0)
        miss = miss if observation.period is None else near(miss, 0 * miss, observation.period)
        withheld_misfit = jnp.sum((miss / observation.error) ** 2)

    spread = safe_sqrt(variance[whole].mean())
    reported = ("misfit", "expected_misfit", "log_likelihood", "used", "missing", "rejected", "inflation")
    return History(
        cycle=cycle,
        finite=jnp.isfinite(spread + info.mean.sum()),
        error=error(info.mean, cycle),
        forecast_error=error(info.forecast_mean, cycle),
        smoothed_error=error(info.smoothed, jnp.maximum(cycle - lag, 0)) if lag else None,
        spread=spread,
        principal_spread=diagnostics.spread(ensemble if grid.field_size == grid.size else ensemble[:, whole]),
        **{name: getattr(info, name) for name in (*reported, "failed_member", "undefined", "blind", "fell_back")},
        crps=crps,
        ranks=ranks,
        outside=count(Status.OUTSIDE),
        masked=count(Status.MASKED),
        largest_spread=safe_sqrt(jnp.max(variance * precision)),
        field_errors=None if problem.truth is None else by_field(lambda part: error(info.mean, cycle, part)),
        withheld=None if withheld_misfit is None else count(Status.WITHHELD),
        withheld_misfit=withheld_misfit,
        field_spreads=by_field(lambda part: safe_sqrt(variance[part].mean())),
    )


def warn_of_trouble(history: History) -> None:
    """Of what would otherwise pass for a sound run."""
    finite = np.asarray(history.finite)
    sound = slice(len(finite) if finite.all() else int(np.argmin(finite)))
    warn_of_losses(*(np.asarray(x)[sound] for x in (history.used, history.undefined, history.blind)))
    warn_of_fallbacks(history.fell_back)
    spread, inflation = (np.asarray(x, float)[sound] for x in (history.largest_spread, history.inflation))
    if _runs_away(spread, inflation):
        logger.warning(
            "Inflation is running away: where nothing is observed the spread has grown to %.3g times its usual size, "
            'and grows with every cycle. Set inflation_cap, or use adaptive="local" or relaxation instead.',
            spread[-1],
        )


def _runs_away(spread: Float[np.ndarray, " cycles"], inflation: Float[np.ndarray, " cycles"]) -> bool:
    """Whether the widest variable has lately kept pace with the inflation, or has gone far past any sound size."""
    if len(spread) < 3 or not spread[-1] > _RUNAWAY or not (spread > 0).all():
        return False
    gained, growth = np.cumsum(np.log(inflation)), np.log(spread)
    stretch = min(np.log(_RUNAWAY), (gained[-1] - gained[0]) / 3)
    if stretch < np.log(_RUNAWAY) / 4:
        return False
    marks = [max(0, np.searchsorted(gained, gained[-1] - back * stretch + 1e-9) - 1) for back in (3, 2, 1)] + [-1]
    with np.errstate(all="ignore"):
        paces = np.diff(growth[marks]) / np.diff(gained[marks])
    steady = np.ptp(paces) < 0.3 * paces.max() and 0.15 < paces.min() < 1.1
    return bool(steady or (paces.min() > 0.5 and spread[-1] > 1e4))
