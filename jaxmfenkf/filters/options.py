"""The options that all filters share, and the stages that they choose."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxmfenkf.analysis.inflation import Inflation
from jaxmfenkf.analysis.localization import TAPERS, Localization
from jaxmfenkf.analysis.network import Network
from jaxmfenkf.analysis.prediction import Observed
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.updates import UPDATES
from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.errors import check_choice, check_count, check_range
from jaxmfenkf.core.numerics import Ensemble, Module, as_leaf
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import Level
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.observations.noise import Noise


def leaf(default: float | None) -> Any:
    """A number that `vmap` and `grad` can reach without a recompile."""
    return eqx.field(default=default, converter=as_leaf, kw_only=True)


def static(default: Any) -> Any:
    return eqx.field(default=default, static=True, kw_only=True)


class Options(Module):
    """
    Options of every filter:
        members: the size of the full model's ensemble.
        inflation: multiplies its anomalies each cycle.
        inflate: "forecast" (before the analysis) or "analysis" (after it).
        update: "perturbed" (observations), "deterministic" (the DEnKF) or "transform" (the ETKF).
        inflation_cap: inflate after the analysis, and each variable by no more than 1 + this share of the spread
            that the analysis took from it. What is not observed is then not inflated. Try 0.5 to 1.
        localization: the distance at which the taper is about exp(−½): in kilometres on longitude and latitude,
            in spacings on a `Grid`, and otherwise in the coordinates' units. None for none.
        vertical_localization: the same in the vertical coordinate's units. The two tapers multiply.
        taper: "gaussian" or "gaspari-cohn".
        rotate: mix the members at random after each analysis.
        adaptive: multiply every inflation by a factor, 1 or more, that is learned from the innovations.
            "local" learns one for each variable, from the observations that localization lets it see.
        relaxation: the fraction of the lost spread that is given back after the analysis.
        outlier_threshold: reject values whose innovation is more standard deviations than this.
        lag: also smooth each estimate with the observations of this many later cycles.
        calibrate: scale the reported uncertainty to the size that the innovations imply.
    """

    members: int = eqx.field(static=True, kw_only=True)
    inflation: Scalar = leaf(1.0)
    inflate: str = static("forecast")
    update: str = static("perturbed")
    localization: Scalar | None = leaf(None)
    taper: str = static("gaussian")
    rotate: bool = static(False)
    adaptive: bool | Literal["local"] = static(False)
    relaxation: Scalar | None = leaf(None)
    outlier_threshold: Scalar | None = leaf(None)
    lag: int = static(0)
    calibrate: bool = static(False)
    vertical_localization: Scalar | None = leaf(None)
    inflation_cap: Scalar | None = leaf(None)

    least_members: ClassVar[int] = 2
    # With no observations, the principal ensemble goes on as it is and its mean is the estimate.
    coasts: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("members", self.members, self.least_members)
        check_count("lag", self.lag, 0)
        check_choice("inflate", self.inflate, ["forecast", "analysis"])
        check_choice("update", self.update, UPDATES)
        check_choice("taper", self.taper, TAPERS)
        for name in ("inflation", "localization", "vertical_localization", "outlier_threshold"):
            check_range(name, getattr(self, name), 0)
        for name in ("relaxation", "inflation_cap"):
            check_range(name, getattr(self, name), 0, 1, closed=True)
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
        return Localization(radius, self.vertical_localization, self.taper)

    @property
    def needs_climate(self) -> bool:
        return False

    def covariance_shares(
        self, observed: Float[Array, "rows count"], network: Network, noise: Noise
    ) -> tuple[Scalar | float, Scalar | None]:
        """The factors on the ensemble's covariance and on the climatology's."""
        return 1.0, None

    def redrawn(self, variate: Variate, ensembles: list[Ensemble]) -> list[Ensemble]:
        return ensembles

    @property
    def inflations(self) -> list[Scalar]:
        """For each independent ensemble."""
        return [self.inflation, *(level.inflation for level in self.hierarchy)]

    def prior(self, variate: Variate, seen: Sequence[Observed], network: Network, noise: Noise) -> Prior:
        observed = variate.rows(seen)
        shares = self.covariance_shares(observed, network, noise)
        prior = Prior(network, noise, observed, variate.block_sizes(seen), variate.signs(seen), *shares)
        return prior._replace(noise=noise.ranked(prior.variances()))

    def inflator(self, log_factor: Float[Array, "..."], active: Bool[Array, ""]) -> Inflation:
        learned = jnp.exp(jnp.where(active, log_factor, 0)) if self.adaptive else 1
        common, pattern = (1, learned) if self.adaptive == "local" else (learned, None)
        factors = [jnp.where(active, common * factor, 1) for factor in self.inflations]
        when = self.inflate if self.inflation_cap is None else "analysis"
        return Inflation(self.hierarchy, factors, pattern, when, self.relaxation, self.inflation_cap)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.repr and str(value) != str(field.default):
                shown.append(f"{field.name}={value if eqx.is_array(value) else repr(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"
