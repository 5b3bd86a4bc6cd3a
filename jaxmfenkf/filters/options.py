"""The options that all filters share, and the stages that they choose."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.inflation import Inflator
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.observing import ObservingSystem
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.errors import check_choice, check_count, check_range
from jaxmfenkf.core.numerics import Module, as_leaf
from jaxmfenkf.core.stages import as_option
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import Level
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.stages.inflations import Inflation, Multiplicative
from jaxmfenkf.stages.names import RELAXATIONS, check_inflation, inflation_of, taper_of, update_of


def leaf(default: float | None) -> Any:
    """A number that `vmap` and `grad` can reach without a recompile."""
    return eqx.field(default=default, converter=as_leaf, kw_only=True)


def stage(default: Any) -> Any:
    """A stage, or what is short for one."""
    return eqx.field(default=default, converter=as_option, kw_only=True)


def static(default: Any) -> Any:
    return eqx.field(default=default, static=True, kw_only=True)


class Options(Module):
    """
    Options of every filter:
        members: the size of the full model's ensemble.
        inflation: multiplies its anomalies each cycle. Also a dict with a factor for each field, or a stage.
        inflate: "forecast" (before the analysis) or "analysis" (after it).
        update: "perturbed" (observations), "deterministic" (the DEnKF), "transform" (the ETKF) or a stage.
        inflation_cap: inflate after the analysis, and each variable by no more than 1 + this share of the spread
            that the analysis took from it. What is not observed is then not inflated. Try 0.5 to 1.
        localization: the distance at which the taper is about exp(−½): in kilometres on longitude and latitude,
            in spacings on a `Grid`, and otherwise in the coordinates' units. None for none.
        vertical_localization: the same in the vertical coordinate's units. The two tapers multiply.
        taper: "gaussian", "gaspari-cohn", a function of the distance over `localization`, or a stage.
            "correlation" localizes by sample correlation, and so needs no places and no radius.
        rotate: mix the members at random after each analysis.
        adaptive: multiply every inflation by a factor, 1 or more, that is learned from the innovations.
            "local" learns one for each variable, from the observations that localization lets it see.
        relaxation: the fraction of the lost spread that is given back after the analysis, or a stage.
        relax_to: the forecast's "spread" (RTPS) or its "perturbations" (RTPP).
        outlier_threshold: reject values whose innovation is more standard deviations than this.
        lag: also smooth each estimate with the observations of this many later cycles.
        calibrate: scale the reported uncertainty to the size that the innovations imply.
    """

    members: int = eqx.field(static=True, kw_only=True)
    inflation: Any = stage(1.0)
    inflate: str = static("forecast")
    update: Any = stage("perturbed")
    localization: Scalar | None = leaf(None)
    taper: Any = stage("gaussian")
    rotate: bool = static(False)
    adaptive: bool | Literal["local"] = static(False)
    relaxation: Any = stage(None)
    outlier_threshold: Scalar | None = leaf(None)
    lag: int = static(0)
    calibrate: bool = static(False)
    vertical_localization: Scalar | None = leaf(None)
    inflation_cap: Scalar | None = leaf(None)
    relax_to: str = static("spread")

    least_members: ClassVar[int] = 2
    # The principal ensemble is drawn anew from the levels in every cycle, even in one with no observations.
    always_redraws: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("members", self.members, self.least_members)
        check_count("lag", self.lag, 0)
        check_choice("inflate", self.inflate, ["forecast", "analysis"])
        check_choice("relax_to", self.relax_to, RELAXATIONS)
        update_of(self.update)
        taper_of(self.taper)
        check_inflation("inflation", self.inflation)
        for name in ("localization", "vertical_localization", "outlier_threshold"):
            check_range(name, getattr(self, name), 0)
        check_range("inflation_cap", self.inflation_cap, 0, 1, closed=True)
        if self.relaxer is not None and eqx.is_array(self.relaxation):
            check_range("relaxation", self.relaxation, 0, 1, closed=True)
        if isinstance(self.adaptive, str):
            check_choice("adaptive", self.adaptive, ["local"])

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

    def perturbations(
        self, noise: Noise, key: PRNGKeyArray, sizes: Sequence[int]
    ) -> list[Float[Array, "members count"]]:
        """Draws of the observations' errors, for independent ensembles of these `sizes`."""
        *borders, members = itertools.accumulate(sizes)
        return jnp.split(noise.sample(key, members), borders)

    @property
    def on_total(self) -> bool:
        """Whether the ancillaries are centred on the analysis."""
        return True

    def localizer(self, grid: Geometry, observations: Measurements) -> Localization | None:
        """An observation's own radius stands in for the filter's."""
        radius, own = self.localization, observations.radius
        if own is not None:
            radius = jnp.where(jnp.isnan(own), jnp.inf if radius is None else radius, own)
        if (radius is None and self.vertical_localization is None) or len(grid.placeless) == grid.size:
            return None
        return Localization(radius, self.vertical_localization, taper_of(self.taper))

    @property
    def needs_climate(self) -> bool:
        return False

    def covariance_shares(
        self, observed: Float[Array, "rows count"], observing: ObservingSystem, noise: Noise
    ) -> tuple[Scalar | float, Scalar | None]:
        """The factors on the ensemble's covariance and on the climatology's."""
        return 1.0, None

    @property
    def inflations(self) -> list[list[tuple[Inflation, int]]]:
        """For each independent ensemble, its inflations and the depths that they were given for."""
        given = [self.inflation, *(level.inflation for level in self.hierarchy)]
        return [[(inflation_of(value), depth)] for depth, value in enumerate(given)]

    @property
    def relaxer(self) -> Inflation | None:
        if self.relaxation is None:
            return None
        return inflation_of(self.relaxation, "relaxation", RELAXATIONS[self.relax_to])

    @property
    def inflates_forecasts(self) -> bool:
        return self.inflate == "forecast" and self.inflation_cap is None

    def grids(self, grid: Geometry) -> list[Geometry]:
        """By depth, from the full model's."""
        return [grid, *(level.model.grid for level in self.hierarchy)]

    def prior(self, variate: Variate, seen: Ensembles, observing: ObservingSystem, noise: Noise) -> Prior:
        observed = variate.rows(seen)
        shares = self.covariance_shares(observed, observing, noise)
        prior = Prior(observing, noise, observed, variate.block_sizes(seen), variate.signs(seen), *shares)
        return prior._replace(noise=noise.ranked(prior.variances()))

    def inflator(
        self, grid: Geometry, log_factor: Float[Array, "..."], active: Bool[Array, ""], key: PRNGKeyArray
    ) -> Inflator:
        stages, pattern = self.inflations, None
        if self.adaptive == "local":
            pattern = jnp.exp(jnp.where(active, log_factor, 0))
        elif self.adaptive:
            stages = [[*own, (Multiplicative(jnp.exp(log_factor)), 0)] for own in stages]
        when = "forecast" if self.inflates_forecasts else "analysis"
        return Inflator(
            self.hierarchy, self.grids(grid), stages, pattern, when, self.relaxer, self.inflation_cap, active, key
        )

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.repr and str(value) != str(field.default):
                shown.append(f"{field.name}={value if eqx.is_array(value) else repr(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"
