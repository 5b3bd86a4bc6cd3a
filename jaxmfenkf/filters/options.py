"""The options that all filters share, and the stages that they choose."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.inflation import Inflator, PlacedInflation
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.observing_system import ObservingSystem
from jaxmfenkf.analysis.prior import Blend, Prior
from jaxmfenkf.analysis.update import Prepared
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_range
from jaxmfenkf.core.numerics import Module, as_leaf
from jaxmfenkf.core.stages import Option, as_option
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import Level
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.stages.analyses import Analysis
from jaxmfenkf.stages.inflations import Inflation, Multiplicative
from jaxmfenkf.stages.names import RELAXATIONS, check_inflation, inflation_of, taper_of, update_of
from jaxmfenkf.stages.updates import Deterministic, Update


def leaf(default: float | None) -> Any:
    """A field for a number that `vmap` and `grad` can reach without a recompile."""
    return eqx.field(default=default, converter=as_leaf, kw_only=True)


def stage(default: str | float | None) -> Any:
    """A field for a stage, or for what is short for one."""
    return eqx.field(default=default, converter=as_option, kw_only=True)


def static(default: object) -> Any:
    return eqx.field(default=default, static=True, kw_only=True)


class Options(Module):
    """
    Options of every filter:
        members: the size of the full model's ensemble.
        inflation: multiplies its anomalies each cycle. Also a dict with a factor for each field, or a stage.
        inflate: "forecast" (before the analysis) or "analysis" (after it).
        update: "perturbed" (observations), "deterministic" (the DEnKF), "transform" (the ETKF), "serial" (the EAKF),
            "rank-histogram", or a `stages.Update` or `stages.Analysis` of your own.
        inflation_cap: inflate after the analysis, and each variable by no more than 1 + this fraction of the spread
            that the analysis took from it. What is not observed is then not inflated. Try 0.5 to 1.
        localization: the distance at which the taper is about exp(−½): in kilometres on longitude and latitude,
            in spacings on a `Grid`, and otherwise in the coordinates' units. None for none.
        vertical_localization: the same in the vertical coordinate's units. The two tapers multiply.
        first_localization: a shorter radius for the first cycle, which grows to `localization` in 20 cycles. A poor
            first guess needs a shorter one than a settled filter does. Try the distance between the observations.
        taper: "gaussian", "gaspari-cohn", a function of the distance over `localization`, or a stage.
            "correlation" localizes by sample correlation, and so needs no places and no radius.
        rotate: mix the members at random after each analysis.
        adaptive: multiply every inflation by a factor, 1 or more, that is learned from the innovations.
            "local" learns one for each variable, from the observations that localization lets it see.
            "recovery" stays near 1 while the filter holds the state, and rises quickly when it does not.
        relaxation: the fraction of the lost spread that is given back after the analysis, or a stage.
        relax_to: the forecast's "spread" (RTPS) or its "perturbations" (RTPP).
        outlier_threshold: reject values whose innovation is more standard deviations than this.
        lag: also smooth each estimate with the observations of this many later cycles.
        calibrate: scale the reported uncertainty to the size that the innovations imply.
        step_factor: run the problem's model with time steps this many times as long. `plan` sets it where that pays.
            A forecast that blows up with them, here or on a level, is made again with the model's own steps.
        conserve: keep the horizontal mean of each layer of a `Grid` as it was forecast, and the same in all members.
            It is for a model that conserves those means, which a localized analysis would change.
    """

    members: int = eqx.field(static=True, kw_only=True)
    inflation: Option = stage(1.0)
    inflate: str = static("forecast")
    update: Option = stage("perturbed")
    localization: Scalar | None = leaf(None)
    taper: Option = stage("gaussian")
    rotate: bool = static(False)
    adaptive: bool | Literal["local", "recovery"] = static(False)
    relaxation: Option = stage(None)
    outlier_threshold: Scalar | None = leaf(None)
    lag: int = static(0)
    calibrate: bool = static(False)
    vertical_localization: Scalar | None = leaf(None)
    inflation_cap: Scalar | None = leaf(None)
    relax_to: str = static("spread")
    step_factor: float | None = static(None)
    conserve: bool = static(False)
    first_localization: Scalar | None = leaf(None)

    least_members: ClassVar[int] = 2
    # The covariance is the levels', and the principal ensemble is drawn anew from them in every cycle.
    is_anchored: ClassVar[bool] = False
    runs_the_full_model: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("members", self.members, self.least_members)
        check_count("lag", self.lag, 0)
        check_choice("inflate", self.inflate, ["forecast", "analysis"])
        check_choice("relax_to", self.relax_to, RELAXATIONS)
        taper_of(self.taper)
        check_inflation("inflation", self.inflation)
        for name in ("localization", "vertical_localization", "outlier_threshold", "step_factor"):
            check_range(name, getattr(self, name), 0)
        check_range("first_localization", self.first_localization, 0)
        check_range("inflation_cap", self.inflation_cap, 0, 1, closed=True)
        if self.relaxer is not None and eqx.is_array(self.relaxation):
            check_range("relaxation", self.relaxation, 0, 1, closed=True)
        if isinstance(self.adaptive, str):
            check_choice("adaptive", self.adaptive, ["local", "recovery"])
        if self.own_analysis is not None:
            self._check_own_analysis(self.own_analysis.label)

    def _check_own_analysis(self, label: str) -> None:
        """It gets one ensemble, and nothing else of the covariance."""
        advice = 'Use update="deterministic" or "transform"'
        if len(self.hierarchy) > int(self.is_anchored):
            raise InputError(
                f"The analysis {label} takes one ensemble: an EnKF's, or that of an anchored filter with one level. "
                f"{advice} here."
            )
        if self.needs_climate:
            raise InputError(f"The analysis {label} cannot take in the snapshots' covariance. {advice}, or no hybrid.")
        if self.lag:
            raise InputError(f"The analysis {label} updates only the present state. {advice}, or no lag.")

    # The stages that the options stand for.

    @property
    def own_analysis(self) -> Analysis | None:
        """The stage that takes the place of the whole Kalman update, if `update` is one."""
        update = update_of(self.update)
        return update if isinstance(update, Analysis) else None

    @property
    def update_rule(self) -> Update:
        """Beside an `own_analysis`, it only serves the scores."""
        update = update_of(self.update)
        return update if isinstance(update, Update) else Deterministic()

    @property
    def relaxer(self) -> Inflation | None:
        if self.relaxation is None:
            return None
        return inflation_of(self.relaxation, "relaxation", RELAXATIONS[self.relax_to])

    @property
    def inflates_forecasts(self) -> bool:
        return self.inflate == "forecast" and self.inflation_cap is None

    def inflator(
        self, grid: Geometry, log_factor: Float[Array, "..."], is_active: Bool[Array, ""], key: PRNGKeyArray
    ) -> Inflator:
        inflations = self.inflations
        pattern = None
        if self.adaptive == "local":
            pattern = jnp.exp(jnp.where(is_active, log_factor, 0))
        elif self.adaptive:
            learned = PlacedInflation(Multiplicative(jnp.exp(log_factor)), depth=0)
            inflations = [[*own, learned] for own in inflations]
        return Inflator(
            levels=self.hierarchy,
            grids=self.grids(grid),
            inflations=inflations,
            pattern=pattern,
            is_before=self.inflates_forecasts,
            relaxation=self.relaxer,
            cap=self.inflation_cap,
            is_active=is_active,
            key=key,
        )

    def prior(self, variate: Variate, seen: Ensembles, observing: ObservingSystem, noise: Noise) -> Prior:
        observed = variate.rows(seen)
        blend = self.blend(observed, observing, noise)
        prior = Prior(observing, noise, observed, variate.block_sizes(seen), variate.signs(seen), blend)
        return prior._replace(noise=noise.ranked(prior.variances()))

    def grids(self, grid: Geometry) -> list[Geometry]:
        """By depth, from the full model's."""
        return [grid, *(level.model.grid for level in self.hierarchy)]

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the independent ensembles, by depth."""
        return (self.members, *(level.members for level in self.hierarchy))

    # How the kinds of filter differ. These are the plain EnKF's.

    @property
    def hierarchy(self) -> tuple[Level, ...]:
        """The levels, of which a filter may have none."""
        return ()

    @property
    def variate(self) -> Variate:
        return Variate((), 1.0, signed=False)

    @property
    def perturbation_rule(self) -> tuple[str, ArrayLike]:
        """The arguments of `Variate.perturbation_sizes`."""
        return "total", 1.0

    def perturbations(
        self, noise: Noise, key: PRNGKeyArray, sizes: Sequence[int]
    ) -> list[Float[Array, "members count"]]:
        """Draws of the observations' errors, for independent ensembles of these `sizes`."""
        *borders, members = itertools.accumulate(sizes)
        return jnp.split(noise.sample(key, members), borders)

    @property
    def centres_on_total(self) -> bool:
        """Whether the ancillaries are centred on the analysis."""
        return True

    def localization_for(self, grid: Geometry, observations: Measurements) -> Localization | None:
        """An observation's own radius stands in for the filter's."""
        radius = self.localization
        if observations.radius is not None:
            fallback = jnp.inf if radius is None else radius
            radius = jnp.where(jnp.isnan(observations.radius), fallback, observations.radius)
        has_no_radius = radius is None and self.vertical_localization is None
        if has_no_radius or len(grid.placeless) == grid.size:
            return None
        return Localization(radius, self.vertical_localization, taper_of(self.taper), local=self.analyses_locally)

    @property
    def analyses_locally(self) -> bool:
        """Whether localization weighs the observations at each place. Otherwise it tapers one covariance."""
        return self.own_analysis is not None

    @property
    def needs_climate(self) -> bool:
        return False

    def blend(self, observed: Float[Array, "rows count"], observing: ObservingSystem, noise: Noise) -> Blend:
        return Blend()

    @property
    def inflations(self) -> list[list[PlacedInflation]]:
        """Of each independent ensemble."""
        given = [self.inflation, *(level.inflation for level in self.hierarchy)]
        return [[PlacedInflation(inflation_of(value), depth)] for depth, value in enumerate(given)]

    @property
    def updated_level(self) -> Level | None:
        """The level on whose own grid a localized analysis may work."""
        return None

    @property
    def counts_unresolved(self) -> bool:
        """Whether what the levels cannot hold has an error of its own."""
        return False

    @property
    def shifts_gaps(self) -> bool:
        """Whether the members of a displaced level also gain what it misses of the large scales."""
        return False

    @property
    def rerun_share(self) -> Scalar | None:
        """Of the small scales, if a `step` takes them from a second run of the full model."""
        return None

    @property
    def sample_count(self) -> int:
        """How many samples of the total variate stand for it."""
        return self.members

    def predicted_samples(self, prepared: Prepared) -> Float[Array, "samples count"]:
        """Those of the forecast at the observations, on which the CRPS is scored."""
        return prepared.prediction.raw.principal

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.repr and str(value) != str(field.default):
                text = str(value) if eqx.is_array(value) else repr(value)
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"
