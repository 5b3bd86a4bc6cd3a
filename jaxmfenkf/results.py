"""What an assimilation returns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxmfenkf.analysis.report import Feedback
from jaxmfenkf.core.errors import is_traced
from jaxmfenkf.core.numerics import Frozen, replace, safe_sqrt
from jaxmfenkf.filters.state import FilterState

Series = Float[Array, " cycles"]
Counts = Int[Array, " cycles"]


def ensemble_names(count: int) -> list[str]:
    """For X, Û₁, U₁, Û₂, ..., with levels numbered from 0 as in a configuration."""
    names = ["principal"]
    for level in range(count // 2):
        names += [f"control_{level}", f"ancillary_{level}"]
    return names


class History(NamedTuple):
    """One entry per cycle. Those that need a truth are None without one. See also `StepInfo`.

    Attributes:
        error, forecast_error: the RMSE of the analysis and of the forecast.
        smoothed_error: the RMSE of the smoothed estimate for `lag` cycles earlier.
        spread: the root mean square of the uncertainty.
        principal_spread: that of the full model's ensemble alone.
        crps: of the forecast, at the observed points.
        ranks: the truth's rank histogram at those points for each forecast ensemble, X, Û₁, U₁, ...
        outside, masked: of the `missing` values, those that lie outside the domain, and on masked points.
        largest_spread: the most that any variable's spread is, in units of its spread in the problem's states.
        field_errors, field_spreads: `error` and `spread` for each named field.
        withheld, withheld_misfit: the number of withheld values, and their Σ ((value − analysis) / error)².
        fell_back: with an emulator, whether it failed and static anomalies stood in.
    """

    cycle: Counts
    finite: Bool[Array, " cycles"]
    spread: Series
    principal_spread: Series
    misfit: Series
    expected_misfit: Series
    log_likelihood: Series
    used: Counts
    missing: Counts
    rejected: Counts
    inflation: Series
    failed_member: Counts
    error: Series | None = None
    forecast_error: Series | None = None
    smoothed_error: Series | None = None
    crps: Series | None = None
    ranks: tuple[Int[Array, "cycles bins"], ...] | None = None
    outside: Counts | None = None
    masked: Counts | None = None
    undefined: Counts | None = None
    blind: Counts | None = None
    largest_spread: Series | None = None
    field_errors: dict[str, Series] | None = None
    field_spreads: dict[str, Series] | None = None
    withheld: Counts | None = None
    withheld_misfit: Series | None = None
    fell_back: Bool[Array, " cycles"] | None = None


class Records(NamedTuple):
    """The parts of a `Result` that have a row for each cycle."""

    mean: Float[Array, "cycles ..."] | None
    uncertainty: Float[Array, "cycles ..."] | None
    ensembles: Float[Array, "cycles members ..."] | None
    lagged: Float[Array, "cycles ..."] | None
    history: History
    observations: Feedback | None


class Result(Frozen):
    """Row i of each array belongs to `history.cycle[i]`. Scores leave out the spin-up, and are NaN after a blow-up.

    Attributes:
        mean: (cycles, *shape), the analysis.
        uncertainty: (cycles, *shape), the standard deviation of its error.
        ensembles: (cycles, members, *shape), the principal analysis ensembles, if they were asked for.
        lagged: the smoother's estimate for `lag` cycles earlier; `smoothed` is the same, aligned with `mean`.
        history: each cycle's scores, such as `error`, `spread` and `misfit`, each (cycles,).
        state: the filter's last state, from which a run can continue.
        spinup, lag: the problem's and the filter's.
        observations: each value's `forecast`, `spread`, `analysis` and `status`, each (cycles, count), if asked for.
    """

    mean: Float[Array, "cycles ..."] | None
    uncertainty: Float[Array, "cycles ..."] | None
    ensembles: Float[Array, "cycles members ..."] | None
    lagged: Float[Array, "cycles ..."] | None
    history: History
    state: FilterState
    spinup: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    observations: Feedback | None = None

    def first(self, cycles: int) -> "Result":
        """With no more than that many rows. The state stays."""
        rows = jax.tree.map(lambda x: x[:cycles], replace(self, state=None))
        return replace(rows, state=self.state)

    def _average(self, series: Series, delay: int = 0) -> Scalar:
        scored = self.history.cycle > self.spinup + delay
        return jnp.sum(jnp.where(scored, series, 0), axis=-1) / scored.sum(axis=-1).astype(series.dtype)

    def _root_mean_square(self, series: Series | None, delay: int = 0) -> Scalar | None:
        if series is None:
            return None
        return safe_sqrt(self._average(series**2, delay))

    @property
    def rmse(self) -> Scalar | None:
        """Over space and time together, as in the paper."""
        return self._root_mean_square(self.history.error)

    @property
    def field_rmse(self) -> dict[str, Scalar] | None:
        """For each named field, in its own units. `rmse` mixes them."""
        return jax.tree.map(self._root_mean_square, self.history.field_errors)

    @property
    def field_spread(self) -> dict[str, Scalar] | None:
        return jax.tree.map(self._root_mean_square, self.history.field_spreads)

    @property
    def mean_rmse(self) -> Scalar | None:
        """The time mean of each cycle's RMSE, as in DAPPER."""
        return None if self.history.error is None else self._average(self.history.error)

    @property
    def smoothed_rmse(self) -> Scalar | None:
        """Over the cycles that have had their whole lag."""
        return self._root_mean_square(self.history.smoothed_error, self.lag)

    @property
    def spread(self) -> Scalar:
        """The root mean square of `uncertainty`."""
        return safe_sqrt(self._average(self.history.spread**2))

    @property
    def spread_over_error(self) -> Scalar | None:
        rmse = self.rmse
        return None if rmse is None else self.spread / rmse

    @property
    def crps(self) -> Scalar | None:
        """The mean over all observed values."""
        if (scores := self.history.crps) is None:
            return None
        counts = (self.history.used + self.history.rejected).astype(scores.dtype)
        return self._average(jnp.where(counts > 0, scores, 0) * counts) / self._average(counts)

    def _per_value(self, series: Series) -> Scalar:
        return self._average(series) / self._average(self.history.used.astype(series.dtype))

    @property
    def misfit(self) -> Scalar:
        """The mean of (innovation / error)². It needs no truth, and is 1 for a perfect forecast."""
        return self._per_value(self.history.misfit)

    @property
    def withheld_misfit(self) -> Scalar | None:
        """The mean of ((value − analysis) / error)² over the values that the filter never saw."""
        misfit = self.history.withheld_misfit
        if misfit is None or self.history.withheld is None:
            return None
        return self._average(misfit) / self._average(self.history.withheld.astype(misfit.dtype))

    @property
    def log_likelihood(self) -> Scalar:
        """Of the observations given the forecasts, per value."""
        return self._per_value(self.history.log_likelihood)

    @property
    def innovation_ratio(self) -> Scalar:
        """The misfit over what the filter expected. Far above 1, the filter has lost the truth."""
        return self._average(self.history.misfit) / self._average(self.history.expected_misfit)

    @property
    def rank_histograms(self) -> tuple[Int[Array, " bins"], ...] | None:
        """Of X, Û₁, U₁, ..., if ranks were kept."""
        if self.history.ranks is None:
            return None
        scored = (self.history.cycle > self.spinup)[..., None]
        return tuple(jnp.sum(jnp.where(scored, counts, 0), axis=-2) for counts in self.history.ranks)

    @property
    def diverged(self) -> Bool[Array, ""]:
        return ~self.history.finite.all(axis=-1)

    @property
    def diverged_at(self) -> Int[Array, ""]:
        """The first cycle whose analysis is not finite, or 0."""
        first = self.history.cycle[..., 0] + jnp.argmin(self.history.finite, axis=-1).astype(jnp.int32)
        return jnp.where(self.diverged, first, 0)

    @property
    def smoothed(self) -> Float[Array, "cycles ..."] | None:
        """The last `lag` rows have seen fewer later observations than the others."""
        if self.lagged is None:
            return None
        axis = self.history.cycle.ndim - 1  # Under `vmap`, the cycles come after the batch.
        shape = (*self.lagged.shape[:axis], self.lag, *self.lagged.shape[axis + 1 :])
        everything = jnp.concatenate([self.lagged, self.state.lagged_means.reshape(shape)], axis)
        return jax.lax.slice_in_dim(everything, self.lag, None, axis=axis)

    def __repr__(self) -> str:
        shape = self.history.cycle.shape
        if is_traced(self.history) or len(shape) > 1:
            return f"Result({shape[-1]} cycles, batch shape {shape[:-1]})"
        if self.diverged:
            return f"Result(diverged at cycle {self.diverged_at})"
        scores = {name: getattr(self, name) for name in ("rmse", "spread", "innovation_ratio")}
        shown = ", ".join(f"{name}={value:.3f}" for name, value in scores.items() if value is not None)
        return f"Result({shape[0]} cycles, {shown})"
