"""One cycle's scores, and what a run's scores say of its health. Only here is the truth looked at."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxmfenkf import diagnostics
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.numerics import Ensemble, State, flatten, ratio_or, safe_sqrt
from jaxmfenkf.filters.health import warn_of_fallbacks, warn_of_idle_values, warn_of_runaway_inflation
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import History

Cycle = Int[Array, ""]

_USUAL_SAMPLES = 16


@dataclasses.dataclass(frozen=True)
class Scorer:
    """`usual_precision` is one over each variable's variance in the problem's states, or 0."""

    problem: Problem
    lag: int
    with_ranks: bool
    usual_precision: Float[Array, " state"]

    @classmethod
    def of(cls, problem: Problem, lag: int, with_ranks: bool) -> "Scorer":
        stacks = [states for states in (problem.initial, problem.snapshots) if states is not None]
        samples = [flatten(states[:: max(1, len(states) // _USUAL_SAMPLES)]) for states in stacks]
        variance = jnp.stack([jnp.var(states, axis=0) for states in samples]).max(axis=0)
        return cls(problem, lag, with_ranks, lax.stop_gradient(ratio_or(0, 1, variance)))

    def __call__(self, ensemble: Ensemble, info: StepInfo, cycle: Cycle) -> History:
        """Estimated parameters lie beyond the model's own variables, and are not scored."""
        grid = self.problem.model.grid
        observation = self.problem.observed.record(cycle)
        own = slice(grid.field_size)
        variance = info.variance.reshape(-1)
        spread = safe_sqrt(variance[own].mean())
        history = History(
            cycle=cycle,
            finite=jnp.isfinite(spread + info.mean.sum()),
            spread=spread,
            principal_spread=diagnostics.spread(flatten(ensemble)[:, own]),
            misfit=info.misfit,
            expected_misfit=info.expected_misfit,
            log_likelihood=info.log_likelihood,
            used=info.used,
            missing=info.missing,
            rejected=info.rejected,
            inflation=info.inflation,
            failed_member=info.failed_member,
            undefined=info.undefined,
            blind=info.blind,
            fell_back=info.fell_back,
            largest_spread=safe_sqrt(jnp.max(variance * self.usual_precision)),
        )
        if self._fields:
            spreads = {name: safe_sqrt(variance[part].mean()) for name, part in self._fields.items()}
            history = history._replace(field_spreads=spreads)
        if observation.locations is not None or observation.given_status is not None:
            history = history._replace(outside=_count(info, Status.OUTSIDE), masked=_count(info, Status.MASKED))
        if observation.given_status is not None and observation.error is not None:
            misfit = _withheld_misfit(info, observation)
            history = history._replace(withheld=_count(info, Status.WITHHELD), withheld_misfit=misfit)
        if self.problem.truth is not None:
            history = self._with_errors(history, info, self.problem.truth)
        if self.problem.truth is not None and self.with_ranks:
            history = self._with_ranks(history, info, observation, self.problem.truth[cycle])
        return history

    @property
    def _fields(self) -> dict[str, slice]:
        own = self.problem.model.grid.own
        return dict(own.domain.slices) if isinstance(own, Fields) else {}

    def _with_errors(self, history: History, info: StepInfo, truth: Float[Array, "frames ..."]) -> History:
        cycle = history.cycle
        own = slice(self.problem.model.grid.field_size)

        def error(estimate: State, frame: Cycle = cycle, part: slice = own) -> Scalar:
            return diagnostics.rmse(estimate.reshape(-1)[part], truth[frame].reshape(-1)[part])

        history = history._replace(error=error(info.mean), forecast_error=error(info.forecast_mean))
        if self.lag:
            history = history._replace(smoothed_error=error(info.smoothed, jnp.maximum(cycle - self.lag, 0)))
        if self._fields:
            history = history._replace(
                field_errors={name: error(info.mean, part=x) for name, x in self._fields.items()}
            )
        return history

    def _with_ranks(self, history: History, info: StepInfo, observation: Observation, truth: State) -> History:
        """The rank histograms and the CRPS of the forecast, at the observed points."""
        grid = self.problem.model.grid
        state = jnp.pad(truth.reshape(-1), (0, grid.size - grid.field_size)).reshape(1, *grid.shape)
        exact = observation.predict(state, grid)[0]
        present = jnp.asarray(observation.present)
        offset = history.cycle * observation.count
        ranks = tuple(diagnostics.rank_histogram(members, exact, present, offset=offset) for members in info.predicted)

        samples = info.predicted[0] if info.predicted_samples is None else info.predicted_samples
        scores = jnp.where(present, diagnostics.crps(samples, exact), 0)
        return history._replace(ranks=ranks, crps=ratio_or(jnp.nan, scores.sum(), present.sum().astype(scores.dtype)))


def _count(info: StepInfo, status: Status) -> Int[Array, ""]:
    return jnp.sum(info.feedback.status == status, dtype=jnp.int32)


def _withheld_misfit(info: StepInfo, observation: Observation) -> Scalar:
    assert observation.error is not None
    is_withheld = info.feedback.status == Status.WITHHELD
    residuals = jnp.where(is_withheld, observation.values - info.feedback.analysis, 0)
    if observation.period is not None:
        residuals = near(residuals, 0 * residuals, observation.period)
    return jnp.sum((residuals / observation.error) ** 2)


def warn_of_trouble(history: History) -> None:
    """Of what would otherwise pass for a sound run. The cycles from a blow-up on are left out."""
    finite = np.asarray(history.finite)
    sound = len(finite) if finite.all() else int(np.argmin(finite))

    def until_then(series: Array | None) -> np.ndarray:
        return np.asarray(series)[:sound]

    warn_of_idle_values(until_then(history.used), until_then(history.undefined), until_then(history.blind))
    warn_of_fallbacks(history.fell_back)
    warn_of_runaway_inflation(
        until_then(history.largest_spread).astype(float), until_then(history.inflation).astype(float)
    )
