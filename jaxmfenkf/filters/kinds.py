"""The EnKF, the paper's multifidelity filter, and that paper's two rivals."""

import functools
import inspect
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.observing import ObservingSystem
from jaxmfenkf.analysis.prior import shrinkage_shares
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_range, is_traced
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.checks import check_shrinkage_target
from jaxmfenkf.filters.options import Options, leaf, stage, static
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.neighbours import Band
from jaxmfenkf.levels.level import Level, chain, parent
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.stages.inflations import Inflation
from jaxmfenkf.stages.names import update_of


class EnKF(Filter):
    """The ensemble Kalman filter, as in equations 2.19 to 2.22 of Popov et al. (2021).

    Options of the EnKF, the MFEnKF and the anchored filter:
        hybrid: add this multiple of the snapshots' covariance to the forecast covariance.
        neighbours: analyse each place with only this many nearest observations.
        patch: in a local analysis, the side of the blocks of grid points that share one solve.
    """

    hybrid: Scalar | None = leaf(None)
    neighbours: int | None = static(None)
    patch: int = static(1)
    _band: Band | None = eqx.field(default_factory=lambda: None, static=True, init=False, repr=False)

    def __check_init__(self) -> None:
        check_range("hybrid", self.hybrid, 0, closed=True)
        check_count("patch", self.patch, 1)
        localized = self.localization is not None or self.vertical_localization is not None
        if self.neighbours is not None:
            check_count("neighbours", self.neighbours, 1)
            if not localized:
                raise InputError("neighbours needs a localization radius.")
        if self.patch > 1 and not (localized and self._asks_for_local):
            raise InputError('patch applies to local analyses: set localization, and neighbours or update="transform".')

    @property
    def _asks_for_local(self) -> bool:
        return update_of(self.update).square_root or self.neighbours is not None

    def localizer(self, grid: Geometry, observations: Measurements) -> Localization | None:
        """No one taper of a covariance has a radius for each observation, so those make the analysis local."""
        plain = super().localizer(grid, observations)
        local = self._asks_for_local or observations.varied_radii
        return plain and replace(plain, local=local, neighbours=self.neighbours, patch=self.patch, band=self._band)

    @property
    def needs_climate(self) -> bool:
        return self.hybrid is not None

    def covariance_shares(
        self, observed: Float[Array, "rows count"], observing: ObservingSystem, noise: Noise
    ) -> tuple[Scalar | float, Scalar | None]:
        return 1.0, self.hybrid


class MFEnKF(EnKF):
    """The multifidelity EnKF of Popov, Mou, Iliescu and Sandu (2021): equations 4.5 to 4.18, and with more levels 4.29.

    Args:
        levels: cheaper models that serve as control variates. Each nests in the one before it if it can. If not,
            or with `beside`, it works side by side with it, and counts by how well it follows the full model.
        gain_weight: the control variate's gain is this times the lift.
        noise: "total" keeps the total variate's observation error at R (the paper's approach i).
            "control" gives every level the error `noise_scale`² R (approach ii).
        recentre: "total" centres every ensemble on the analysis. "control" leaves each ancillary's mean to
            its own update, and centres the control on it.
    """

    levels: tuple[Level, ...] = eqx.field(default=(), converter=chain, kw_only=True)
    gain_weight: Scalar = leaf(0.5)
    noise: str = static("total")
    noise_scale: Scalar = leaf(1.0)
    recentre: str = static("total")

    def __check_init__(self) -> None:
        check_range("gain_weight", self.gain_weight, 0, 1)
        check_range("noise_scale", self.noise_scale, 0)
        check_choice("noise", self.noise, ["total", "control"])
        check_choice("recentre", self.recentre, ["total", "control"])
        if self.noise == "total" and not is_traced(self.noise_scale) and np.any(self.noise_scale != 1):
            raise InputError('noise_scale applies only with noise="control".')

    @property
    def hierarchy(self) -> tuple[Level, ...]:
        return self.levels

    @property
    def variate(self) -> Variate:
        return Variate(self.levels, self.gain_weight, signed=False)

    @property
    def perturbation_rule(self) -> tuple[str, ArrayLike]:
        return self.noise, self.noise_scale

    @property
    def on_total(self) -> bool:
        return self.recentre == "total"


class MLEnKF(Filter):
    """The multilevel EnKF of Hoel, Law and Tempone (2016), with the corrections of Popov et al. (2021).

    Its covariance P_X − P_Û + P_U can be indefinite; the negative directions get no gain.

    Args:
        levels: cheaper models, from fine to coarse.
    """

    levels: tuple[Level, ...] = eqx.field(default=(), converter=chain, kw_only=True)

    @property
    def hierarchy(self) -> tuple[Level, ...]:
        return self.levels

    @property
    def variate(self) -> Variate:
        return Variate(self.levels, 1.0, signed=True, pooled=True)


class ShrinkageEnKF(Filter):
    """An EnKF whose covariance is shrunk toward that of the snapshots, by as much as the ensemble is noisy.

    `localization` applies to the snapshots' covariance only.
    """

    def localizer(self, grid: Geometry, observations: Measurements) -> Localization | None:
        plain = super().localizer(grid, observations)
        return plain and replace(plain, of_ensemble=False)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_shrinkage_target(self, problem)

    @property
    def needs_climate(self) -> bool:
        return True

    def covariance_shares(
        self, observed: Float[Array, "rows count"], observing: ObservingSystem, noise: Noise
    ) -> tuple[Scalar | float, Scalar | None]:
        return shrinkage_shares(observed, observing.climate_covariance, noise)  # type: ignore[arg-type]


class AnchoredEnKF(EnKF):
    """The full model carries the mean, and cheap ensembles the covariance. One full-order member is enough.

    It is the MFEnKF with a weight of 1, whose full-order members are drawn anew from the cheap ones after each
    analysis. Here `update` is "deterministic" by default, and `inflation` multiplies each level's own. A coarse
    level often lacks the dissipation of the scales that it leaves out, and then does best with an inflation below 1.

    Args:
        levels: cheaper models. Those built on the full model work side by side.
    """

    levels: tuple[Level, ...] = eqx.field(converter=functools.partial(chain, nest=False), kw_only=True)
    update: Any = stage("deterministic")

    least_members: ClassVar[int] = 1
    always_redraws: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not self.levels:
            raise InputError("An anchored filter takes its covariance from a level. Give it one, or use an EnKF.")
        sizes = [self.members, *(level.members for level in self.levels)]
        for depth in range(1, len(sizes)):
            if sizes[depth] < (above := sizes[parent(self.levels, depth)]):
                raise InputError(f"levels.{depth - 1} needs at least {above} members, to draw those above it from.")

    @property
    def hierarchy(self) -> tuple[Level, ...]:
        return self.levels

    @property
    def variate(self) -> Variate:
        return Variate(self.levels, 1.0, signed=False, pooled=True)

    @property
    def inflations(self) -> list[list[tuple[Inflation, int]]]:
        common, *levels = super().inflations
        return [common, *(own + common for own in levels)]


class EnOI(EnKF):
    """Ensemble optimal interpolation (Evensen 2003): one run, and `hybrid` times the snapshots' covariance.

    The uncertainty that it reports is that static one, of the forecast.
    """

    members: int = static(1)
    update: Any = stage("deterministic")
    hybrid: Scalar | None = leaf(0.1)

    least_members: ClassVar[int] = 1

    def __check_init__(self) -> None:
        if self.members != 1 or self.hybrid is None:
            raise InputError(
                "An EnOI has one member and a `hybrid` share. For more members, use an EnKF with `hybrid`."
            )
        if self.lag or self.adaptive or self.calibrate:
            raise InputError("lag, adaptive and calibrate need an ensemble, which an EnOI does not have.")

    def analyse(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        analysed, info = super().analyse(state, observation, key)
        setting: Any = state.setting
        variance = self.hybrid * setting.snapshots.var(axis=0, ddof=1)
        return analysed, info._replace(variance=variance.reshape(info.mean.shape).astype(info.mean.dtype))


def explain_options(kind: type, *bases: type) -> None:
    """So that help() shows all that a filter takes."""
    options = ["Options" + (inspect.getdoc(base) or "").partition("Options")[2].partition("\n\n")[0] for base in bases]
    kind.__doc__ = "\n\n".join([inspect.getdoc(kind) or "", *options])


_kind: type
for _kind in (MFEnKF, AnchoredEnKF, EnOI):
    explain_options(_kind, EnKF, Options)
for _kind in (EnKF, MLEnKF, ShrinkageEnKF):
    explain_options(_kind, Options)
