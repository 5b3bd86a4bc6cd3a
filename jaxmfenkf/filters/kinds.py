"""The EnKF, the paper's multifidelity filter, and that paper's two rivals."""

import functools
import inspect
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.inflation import PlacedInflation
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.observing_system import ObservingSystem
from jaxmfenkf.analysis.prior import Blend, shrinkage_blend
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.analysis.unresolved import draws_of
from jaxmfenkf.analysis.update import Prepared
from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_range, is_traced
from jaxmfenkf.core.numerics import Ensemble, anomalies, replace, safe_sqrt
from jaxmfenkf.core.stages import Option
from jaxmfenkf.filters.base import Filter, Moments
from jaxmfenkf.filters.checks import check_shrinkage_target
from jaxmfenkf.filters.options import Options, leaf, stage, static
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.neighbours import Band
from jaxmfenkf.levels.hierarchy import chain, children, parent
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.positions import placed_level
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem

# In spacings of the level on whose grid an analysis works.
_LEAST_RADIUS = 0.75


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
        has_radius = self.localization is not None or self.vertical_localization is not None
        if self.neighbours is not None:
            check_count("neighbours", self.neighbours, 1)
            if not has_radius:
                raise InputError("neighbours needs a localization radius.")
        if self.patch > 1 and not (has_radius and self.analyses_locally):
            raise InputError('patch applies to local analyses: set localization, and neighbours or update="transform".')
        if self.own_analysis is not None and (self.neighbours is not None or self.patch > 1):
            raise InputError(
                f"neighbours and patch do not apply to the analysis {self.own_analysis.label}. Remove them."
            )

    @property
    def analyses_locally(self) -> bool:
        return super().analyses_locally or self.update_rule.square_root or self.neighbours is not None

    def localization_for(self, grid: Geometry, observations: Measurements) -> Localization | None:
        localization = super().localization_for(grid, observations)
        if localization is None:
            return None
        # No one taper of a covariance has a radius for each observation.
        is_local = localization.local or observations.varied_radii
        return replace(localization, local=is_local, neighbours=self.neighbours, patch=self.patch, band=self._band)

    @property
    def needs_climate(self) -> bool:
        return self.hybrid is not None

    def blend(self, observed: Float[Array, "rows count"], observing: ObservingSystem, noise: Noise) -> Blend:
        return Blend(climate=self.hybrid)


class MFEnKF(EnKF):
    """The multifidelity EnKF of Popov, Mou, Sandu and Iliescu (2021): equations 4.5 to 4.18, and with more levels 4.29.

    Args:
        levels: cheaper models that serve as control variates. Each nests in the one before it if it can. If not,
            or with `beside`, it works side by side with it, and counts by how well it follows the full model.
        gain_weight: the control variate's gain is this times the lift.
        noise: "total" keeps the total variate's observation error at R (the paper's approach i).
            "control" gives every level its own error (approach ii).
        noise_scale: that error is its square times R.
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
    def centres_on_total(self) -> bool:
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

    def localization_for(self, grid: Geometry, observations: Measurements) -> Localization | None:
        localization = super().localization_for(grid, observations)
        if localization is None:
            return None
        return replace(localization, of_ensemble=False)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_shrinkage_target(self, problem)

    @property
    def needs_climate(self) -> bool:
        return True

    def blend(self, observed: Float[Array, "rows count"], observing: ObservingSystem, noise: Noise) -> Blend:
        assert observing.climate_covariance is not None
        return shrinkage_blend(observed, observing.climate_covariance, noise)


class AnchoredEnKF(EnKF):
    """The full model carries the mean, and cheap ensembles the covariance. One full-order member is enough.

    It is the MFEnKF with a weight of 1, whose full-order members are drawn anew from the cheap ones after each
    analysis. Here `update` is "deterministic" by default, and `inflation` multiplies each level's own. A coarse
    level often lacks the dissipation of the scales that it leaves out, and then does best with an inflation below 1.

    Args:
        levels: cheaper models. Those built on the full model work side by side.
        unresolved: give what the level cannot hold an error, whose size is learned from the innovations.
        analyse_on: "level" localizes on the grid of one coarse level, and updates its members there. That is quicker.
            The radius is then at least three quarters of its spacing. "full" lifts all members to the model's grid, as
            happens anyway with other levels, more full-order members, a lag or adaptive="local".
        displace: what a level's `displacement` applies to: all "members", or only the increment of the "mean". That
            is far quicker, and as good if the observations hardly see the small scales.
        rerun: run the full model a second time in each cycle, from a start that the analysis has corrected too, and
            take this share of the small scales from that run. Try 0.5 to 1, beside a displacement. It needs the whole
            cycle, so `step` and `assimilate` do it, and `analyse` alone does not.
    """

    levels: tuple[Level, ...] = eqx.field(converter=functools.partial(chain, nest=False), kw_only=True)
    update: Option = stage("deterministic")
    unresolved: bool = static(True)
    analyse_on: str = static("level")
    displace: str = static("members")
    rerun: Scalar | None = leaf(None)

    least_members: ClassVar[int] = 1
    is_anchored: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_choice("analyse_on", self.analyse_on, ["level", "full"])
        check_choice("displace", self.displace, ["members", "mean"])
        check_range("rerun", self.rerun, 0, 1, closed=True)
        if self.own_analysis is not None and (self.rerun is not None or self.displace == "mean"):
            raise InputError(f'rerun and displace="mean" need a Kalman update, and not {self.own_analysis.label}.')
        if not self.levels:
            raise InputError("An anchored filter takes its covariance from a level. Give it one, or use an EnKF.")
        for depth, level in enumerate(self.levels, start=1):
            above = self.sizes[parent(self.levels, depth)]
            if level.members < above:
                raise InputError(
                    f"levels.{depth - 1} needs at least {above} members, as many as the ensemble above it."
                )

    @property
    def hierarchy(self) -> tuple[Level, ...]:
        return self.levels

    @property
    def variate(self) -> Variate:
        return Variate(self.levels, 1.0, signed=False, pooled=True, displaces_members=self.displace == "members")

    @property
    def inflations(self) -> list[list[PlacedInflation]]:
        common, *levels = super().inflations
        return [common, *(own + common for own in levels)]

    @property
    def updated_level(self) -> Level | None:
        has_only_the_levels_rows = self.members == 1 and len(self.levels) == 1
        updates_the_full_grid = self.lag > 0 or self.adaptive == "local" or self.own_analysis is not None
        if self.analyse_on == "level" and has_only_the_levels_rows and not updates_the_full_grid:
            return self.levels[0]
        return None

    def localization_for(self, grid: Geometry, observations: Measurements) -> Localization | None:
        localization = super().localization_for(grid, observations)
        if localization is None or localization.radius is None or self.updated_level is None:
            return localization
        if (placed := placed_level(self.updated_level, grid)) is None:
            return localization
        # A narrower taper would pass between the level's nodes, and lose the observations there.
        radius = jnp.asarray(localization.radius)
        return replace(localization, radius=jnp.maximum(radius, _LEAST_RADIUS * placed.spacing.astype(radius.dtype)))

    @property
    def counts_unresolved(self) -> bool:
        return self.unresolved

    @property
    def shifts_gaps(self) -> bool:
        return self.displace == "members" and self.runs_the_full_model

    @property
    def rerun_share(self) -> Scalar | None:
        return self.rerun

    @property
    def sample_count(self) -> int:
        return max(self.sizes[depth] for depth in children(self.levels, 0))

    def predicted_samples(self, prepared: Prepared) -> Float[Array, "samples count"]:
        prediction = prepared.prediction
        variate = prepared.weighted(self.variate)
        samples = variate.mean(prediction.raw)[None] + variate.sample_anomalies(prediction.raw, self.sample_count)
        if prepared.unresolved is None:
            return samples
        return samples + draws_of(prepared.unresolved.samples, prepared.unresolved.factor, self.sample_count)


class LevelEnKF(AnchoredEnKF):
    """An EnKF of a cheap model alone, which never runs the full one. It is scored on the full model's grid.

    It is the rival that shows what an anchored filter's one full run is worth.

    Args:
        levels: a list of one.
        unresolved, analyse_on, displace: as for `AnchoredEnKF`.
        rerun: it must be left out, since the full model is never run.
    """

    members: int = static(1)

    runs_the_full_model: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.members != 1 or len(self.levels) != 1:
            raise InputError("A LevelEnKF has one level, whose `members` are its ensemble. Leave out its own members.")
        if self.rerun is not None or self.levels[0].pace is not None:
            raise InputError("rerun and a level's pace need a run of the full model. Use an AnchoredEnKF, or neither.")


class EnOI(EnKF):
    """Ensemble optimal interpolation (Evensen 2003): one run, and `hybrid` times the snapshots' covariance.

    The uncertainty that it reports is that static one, of the forecast.
    """

    members: int = static(1)
    update: Option = stage("deterministic")
    hybrid: Scalar | None = leaf(0.1)

    least_members: ClassVar[int] = 1

    def __check_init__(self) -> None:
        if self.members != 1 or self.hybrid is None:
            raise InputError(
                "An EnOI has one member and a `hybrid` weight. For more members, use an EnKF with `hybrid`."
            )
        if self.lag or self.adaptive or self.calibrate:
            raise InputError("lag, adaptive and calibrate need an ensemble, which an EnOI does not have.")

    def analyse(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        analysed, info = super().analyse(state, observation, key)
        return analysed, info._replace(variance=self.moments(state).variance)

    def moments(self, state: FilterState) -> Moments:
        mean = state.ensemble[0]
        snapshots = state.attached.snapshots
        if snapshots is None or self.hybrid is None:
            return Moments(mean, 0 * mean)
        return Moments(mean, (self.hybrid * snapshots.var(axis=0, ddof=1)).astype(mean.dtype))

    def total_ensemble(self, state: FilterState) -> Ensemble:
        grid = state.attached.model.grid
        snapshots = state.attached.snapshots
        if snapshots is None or self.hybrid is None:
            return state.ensemble
        static_anomalies = safe_sqrt(self.hybrid) * anomalies(grid.transformed(snapshots))
        samples = grid.transformed(state.ensemble) + static_anomalies.astype(state.ensemble.dtype)
        return grid.constrain(grid.untransformed(samples))

    def predicted_samples(self, prepared: Prepared) -> Float[Array, "samples count"]:
        run = prepared.prediction.raw.principal
        rows = prepared.gain.prior.observing.observed_snapshots
        if rows is None or self.hybrid is None:
            return run
        return run + safe_sqrt(self.hybrid * (len(rows) - 1)) * rows


def explain_options(kind: type, *bases: type) -> None:
    """Add the bases' lists of options to a filter's docstring, so that help() shows all that it takes."""
    paragraphs = [inspect.getdoc(kind) or ""]
    for base in bases:
        own = (inspect.getdoc(base) or "").split("\n\n")
        paragraphs.append(next(paragraph for paragraph in own if paragraph.startswith("Options")))
    kind.__doc__ = "\n\n".join(paragraphs)


explain_options(MFEnKF, EnKF, Options)
explain_options(AnchoredEnKF, EnKF, Options)
explain_options(LevelEnKF, EnKF, Options)
explain_options(EnOI, EnKF, Options)
explain_options(EnKF, Options)
explain_options(MLEnKF, Options)
explain_options(ShrinkageEnKF, Options)
