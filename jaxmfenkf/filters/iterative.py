"""The iterative ensemble Kalman smoother (Sakov, Oliver and Bertino 2012; Bocquet and Sakov 2014).

It estimates the state at the start of a window of `lag` cycles. With x̄ and A the mean and the scaled anomalies there,
the members are x̄ + (w + √(N − 1) T) A. Each iteration runs them through the window, and takes one Gauss-Newton step in
the weights w and the transform T. With localization each variable has its own w and T (Bocquet 2016).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.observing_system import Precomputed
from jaxmfenkf.analysis.patches import Places
from jaxmfenkf.analysis.report import Estimates, StepInfo, report
from jaxmfenkf.analysis.smoother import Past
from jaxmfenkf.analysis.solve import ensemble_transform
from jaxmfenkf.analysis.update import Prepared
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError, check_count, check_range, is_traced
from jaxmfenkf.core.linalg import Square
from jaxmfenkf.core.loops import branch
from jaxmfenkf.core.numerics import Ensemble, einsum, flatten, matmul, member_mean, replace, scaled_anomalies
from jaxmfenkf.core.stages import Option
from jaxmfenkf.filters.analysis import adapted, adjusted, inflate_forecasts, prepare, reported_variance
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.kinds import explain_options
from jaxmfenkf.filters.options import Options, leaf, stage, static
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.models.base import stepped
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.stages.names import taper_of
from jaxmfenkf.stages.updates import SquareRoot

Predicted = Float[Array, "members count"]


class IEnKS(Filter):
    """The iterative ensemble Kalman smoother, for a model or an operator that is strongly nonlinear over one cycle.

    With a lag of 1 it is the iterative EnKF. A cycle costs up to `iterations` × `lag` + 1 forecasts of the ensemble.
    It takes the model to be perfect. Here `lag` is 1 by default, `update` is always "transform", and the inflation
    comes after the analysis. It applies to the ensemble at the window's start.

    Args:
        iterations: the most Gauss-Newton steps in a cycle.
        tolerance: stop once a step moves the mean by less than this many of the prior's standard deviations.

    Example:
        >>> problem = mf.presets.lorenz63(cycles=400, spinup=40)
        >>> result = mf.assimilate(mf.IEnKS(members=10, inflation=1.02), problem, jax.random.key(0))
        >>> bool(result.smoothed_rmse < result.rmse < 1)
        True
    """

    lag: int = static(1)
    inflate: str = static("analysis")
    update: Option = stage("transform")
    iterations: int = static(10)
    tolerance: Scalar = leaf(0.01)

    def __check_init__(self) -> None:
        check_count("An IEnKS's lag", self.lag, 1)
        check_count("iterations", self.iterations, 1)
        check_range("tolerance", self.tolerance, 0, closed=True)
        if self.own_analysis is not None or type(self.update_rule) is not SquareRoot:
            raise InputError('An IEnKS has its own update, which is a "transform". Leave `update` out.')
        if taper_of(self.taper).of_correlation is not None:
            raise InputError("An IEnKS localizes by distance. Give it a radius and another taper.")
        if self.conserve:
            raise InputError("An IEnKS cannot conserve the layers' means. Leave `conserve` out.")

    @property
    def analyses_locally(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.is_random:
            raise InputError(
                "An IEnKS runs each forecast several times, so its model must not be random. "
                "Use inflation in place of the noise, or an EnKF with a lag."
            )
        if problem.slots > 1:
            raise InputError("An IEnKS takes values at the end of each cycle. Use shorter cycles and a longer lag.")

    def check_state(self, state: FilterState, problem: Problem) -> None:
        super().check_state(state, problem)
        if state.lagged_times is None and not is_traced(state.cycle) and state.cycle > 0:
            raise InputError("This state is another kind of filter's. Start anew, with initial=state.ensemble.")

    def init(self, problem: Problem, key: PRNGKeyArray) -> FilterState:
        """Until `lag` cycles have passed, the window starts at the first ensemble."""
        state = super().init(problem, key)
        first = state.attached.model.grid.transformed(state.ensemble)
        past = _past_of(jnp.stack([first] * self.lag))
        return replace(state.with_past(past), lagged_times=jnp.zeros(self.lag, first.dtype))

    def _analysed(
        self,
        state: FilterState,
        setting: Setting,
        observation: Observation,
        precomputed: Precomputed,
        key: PRNGKeyArray,
    ) -> tuple[FilterState, StepInfo]:
        grid = setting.model.grid
        window = _Window.of(state, replace(setting, model=stepped(setting.model, self.step_factor)))
        at_start = state.holding(Ensembles(grid.untransformed(_oldest(state.past, grid))))
        starts = inflate_forecasts(self, at_start, grid, observation, key)
        factors = starts.inflator.typical_factors(starts.raw)
        start = starts.inflated.principal
        forecast = window.run(start)[-1] if self.inflates_forecasts else state.ensemble

        predicted = Ensembles(observation.predict(forecast, grid))
        prepared = prepare(self, self.variate, predicted, factors, observation, precomputed.observing, grid.metric, key)
        smoothed = self._iterated(start, window, prepared, observation)
        (smoothed,) = adjusted(self, prepared, starts, [smoothed], state.log_inflation.max())
        trajectory = window.run(smoothed)

        gain = prepared.gain.on(setting.model, precomputed.columns)
        analysed = adapted(self, prepared, gain, state, starts)
        analysed = analysed.with_past(_past_of(grid.transformed(trajectory)))
        analysed = replace(analysed, lagged_times=window.times[1:]).after_analysis(Ensembles(trajectory[-1]))
        estimates = Estimates(
            mean=member_mean(trajectory[-1]),
            variance=reported_variance(self, self.variate, analysed.all.transformed([grid]), grid, analysed),
            forecast_mean=member_mean(forecast),
            smoothed=member_mean(grid.constrain(grid.untransformed(smoothed))),
        )
        at_observations = observation.predict(estimates.mean[None], grid)[0]
        info = report(prepared, estimates, observation, at_observations, grid.metric, factors[0], state.ensemble)
        return analysed, info._replace(predicted_samples=predicted.principal)

    def _iterated(self, start: Ensemble, window: "_Window", prepared: Prepared, observation: Observation) -> Ensemble:
        """The smoothed members at the window's start."""
        grid = window.setting.model.grid
        values = prepared.prediction.values
        prior = prepared.gain.prior
        tapers = _tapers(prior.observing.places, grid, values)

        def improved(iterate: _Iterate, predicted: Predicted) -> _Iterate:
            return jax.vmap(lambda own, taper: own.stepped(predicted, values, prior.noise, taper))(iterate, tapers)

        def is_moving(iterate: _Iterate) -> Bool[Array, ""]:
            return jnp.max(iterate.last_step) > self.tolerance**2

        def once_more(iterate: _Iterate) -> _Iterate:
            predicted = observation.predict(window.run(iterate.members(start))[-1], grid)
            if observation.period is not None:
                predicted = near(predicted, values[None], observation.period[None])
            # Under `vmap`, a run that has converged goes on with the others, and must not change.
            return jax.tree.map(
                lambda new, old: jnp.where(is_moving(iterate), new, old), improved(iterate, predicted), iterate
            )

        def unless_converged(iterate: _Iterate, _: None) -> tuple[_Iterate, None]:
            return branch(is_moving(iterate), once_more, lambda same: same, iterate), None

        first = improved(_Iterate.at_the_prior(len(tapers), start), prepared.prediction.seen.principal)
        last, _ = lax.scan(unless_converged, first, length=self.iterations - 1)
        return last.members(start)


class _Iterate(NamedTuple):
    """For each domain, which is the whole state or one variable: w, T, T⁻¹, and the square of the last change of w."""

    weights: Float[Array, "*domains members"]
    transform: Float[Array, "*domains members members"]
    inverse: Float[Array, "*domains members members"]
    last_step: Float[Array, "*domains"]

    @classmethod
    def at_the_prior(cls, domains: int, start: Ensemble) -> "_Iterate":
        members = len(start)
        identity = jnp.broadcast_to(jnp.eye(members, dtype=start.dtype), (domains, members, members))
        return cls(jnp.zeros((domains, members), start.dtype), identity, identity, jnp.zeros(domains, start.dtype))

    def members(self, start: Ensemble) -> Ensemble:
        mixing = self.weights[:, None] + (len(start) - 1) ** 0.5 * self.transform
        rows = flatten(scaled_anomalies(start))
        moves = matmul(mixing[0], rows) if len(mixing) == 1 else einsum("dij,jd->id", mixing, rows)
        return member_mean(start)[None] + moves.reshape(start.shape)

    def stepped(
        self, predicted: Predicted, values: Float[Array, " count"], noise: Noise, taper: Float[Array, " count"]
    ) -> "_Iterate":
        """Of one domain: a Gauss-Newton step on ½|w|² + ½|y − H(M(x̄ + wA))|² over R."""
        residual = noise.whiten_tapered((values - member_mean(predicted))[None], taper)[0]
        # The members have been drawn together by T. With that undone, their anomalies are the slope in w.
        slope = matmul(self.inverse, noise.whiten_tapered(scaled_anomalies(predicted), taper))
        curvature: Square = matmul(slope, slope.T)
        transform = ensemble_transform(curvature)
        step = matmul(transform, matmul(transform, matmul(slope, residual) - self.weights))
        inverse = transform + matmul(curvature, transform)
        return _Iterate(self.weights + step, transform, inverse, jnp.sum(step**2))


def _tapers(places: Places | None, grid: Geometry, values: Float[Array, " count"]) -> Float[Array, "domains count"]:
    if places is None:
        return jnp.ones_like(values)[None]
    nodes = grid.nodes().astype(values.dtype)
    tapers = jax.vmap(lambda node: places.weights_at(grid.metric, node[None]))(nodes)
    return tapers.at[grid.placeless].set(1)


class _Window(NamedTuple):
    """The cycles from the oldest analysis that is kept up to now.

    Attributes:
        times: of the kept analyses, and then the present.
        rows: of the problem's inputs, for each cycle.
    """

    setting: Setting
    times: Float[Array, " lag+1"]
    durations: Float[Array, " lag"]
    rows: Array

    @classmethod
    def of(cls, state: FilterState, setting: Setting) -> "_Window":
        assert state.lagged_times is not None
        times = jnp.append(state.lagged_times, state.time)
        last_row = state.cycle + jnp.ceil(state.lead).astype(state.cycle.dtype) - 1
        rows = jnp.maximum(last_row + np.arange(1 - len(state.lagged_times), 1, dtype=np.int32), 0)
        # A difference of two late times has lost digits that the problem's own durations still have.
        stated = jnp.asarray(setting.duration_of(rows), times.dtype)
        elapsed = jnp.diff(times)
        agrees = jnp.abs(elapsed - stated) <= 8 * jnp.finfo(times.dtype).eps * times[-1]
        return cls(setting, times, jnp.where(agrees, stated, elapsed), rows)

    def run(self, start: Ensemble) -> Float[Array, "lag members ..."]:
        """From transformed members, the model's own at the end of each cycle."""
        model = self.setting.model

        def one_cycle(members: Ensemble, cycle: tuple[Scalar, Scalar, Array]) -> tuple[Ensemble, Ensemble]:
            time, duration, row = cycle
            advanced = model.drive(members, duration, self.setting.inputs_at(row) | {"time": time})
            members = jnp.where(duration > 0, model.grid.constrain(advanced), members)
            return members, members

        first = model.grid.constrain(model.grid.untransformed(start))
        return lax.scan(one_cycle, first, (self.times[:-1], self.durations, self.rows))[1]


def _past_of(ensembles: Float[Array, "lag members ..."]) -> Past:
    flat = ensembles.reshape(*ensembles.shape[:2], -1)
    return Past(jax.vmap(member_mean)(flat), jax.vmap(scaled_anomalies)(flat))


def _oldest(past: Past, grid: Geometry) -> Ensemble:
    members = past.rows.shape[1]
    return (past.means[:1] + (members - 1) ** 0.5 * past.rows[0]).reshape(members, *grid.shape)


explain_options(IEnKS, Options)
