"""What a filter carries from cycle to cycle, and what it reports."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, Scalar

from jaxmfenkf.models.base import Model
from jaxmfenkf.problem import Problem

Ensemble = Float[Array, "members ..."]


class Setting(eqx.Module):
    """The parts of a problem that a filter may see. The truth is not among them."""

    model: Model
    model_noise: Float[Array, "..."] | None
    snapshots: Float[Array, "count ..."] | None
    interval: float | None = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, with_snapshots: bool) -> "Setting":
        return cls(problem.model, problem.model_noise, problem.snapshots if with_snapshots else None, problem.interval)


class FilterState(eqx.Module):
    """
    Attributes:
        ensemble: the principal ensemble, of the full model.
        controls, ancillaries: one ensemble of each for every level, in that level's space.
        cycle: the number of analyses so far.
        log_inflation: the logarithm of the adaptive factor.
        calibration: running evidence on the size of the error, from the innovations.
        lagged_means, lagged_rows: the smoother's recent analyses, oldest first.
    """

    ensemble: Ensemble
    controls: tuple[Ensemble, ...]
    ancillaries: tuple[Ensemble, ...]
    cycle: Int[Array, ""]
    log_inflation: Scalar
    calibration: Float[Array, "2"]
    lagged_means: Float[Array, "lag state"]
    lagged_rows: Float[Array, "lag rows state"]
    setting: Setting | None

    @property
    def ensembles(self) -> tuple[Ensemble, ...]:
        """The independent ensembles, by depth."""
        return (self.ensemble, *self.ancillaries)

    def __repr__(self) -> str:
        shapes = ", ".join("×".join(map(str, ensemble.shape)) for ensemble in self.ensembles)
        return f"FilterState(cycle {self.cycle}, ensembles {shapes})"


class StepInfo(NamedTuple):
    """
    Attributes:
        mean, variance: the analysis, and the variance of its error at each variable.
        forecast_mean: the estimate before the analysis.
        smoothed: the estimate for `lag` cycles ago, given the observations up to now.
        predicted: H of the forecast ensembles: the principal, then each level's control and ancillary.
        misfit: Σ (innovation / error)² over the values used.
        expected_misfit: what the filter's own covariance expects that sum to be.
        failed_member: the first principal member whose forecast is not finite, or −1.
    """

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    forecast_mean: Float[Array, "..."]
    smoothed: Float[Array, "..."]
    predicted: tuple[Float[Array, "members count"], ...]
    misfit: Scalar
    expected_misfit: Scalar
    log_likelihood: Scalar
    used: Int[Array, ""]
    missing: Int[Array, ""]
    rejected: Int[Array, ""]
    inflation: Scalar
    failed_member: Int[Array, ""]
