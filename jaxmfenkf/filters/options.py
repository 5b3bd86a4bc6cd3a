"""The options that all filters share, and the stages that they choose."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxmfenkf.analysis.inflation import Inflation
from jaxmfenkf.analysis.localization import TAPERS, Localization
from jaxmfenkf.analysis.network import Network
from jaxmfenkf.analysis.prediction import Observed
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.updates import UPDATES
from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.errors import check_choice, check_count, check_range, is_traced
from jaxmfenkf.core.numerics import as_leaf, replace
from jaxmfenkf.levels.level import Level
from jaxmfenkf.observations.noise import Noise

F = TypeVar("F", bound="Options")


def leaf(default: float | None) -> Any:
    """A number that `vmap` and `grad` can reach without a recompile."""
    return eqx.field(default=default, converter=as_leaf, kw_only=True)


def static(default: Any) -> Any:
    return eqx.field(default=default, static=True, kw_only=True)


class Options(eqx.Module):
    """
    Options of every filter:
        members: the size of the full model's ensemble.
        inflation: multiplies its anomalies each cycle.
        inflate: "forecast" (before the analysis) or "analysis" (after it).
        update: "perturbed" (observations), "deterministic" (the DEnKF) or "transform" (the ETKF).
        localization: the distance in grid units at which the taper is about exp(−½). None for none.
        taper: "gaussian" or "gaspari-cohn".
        rotate: mix the members at random after each analysis.
        adaptive: multiply every inflation by a factor, 1 or more, that is learned from the innovations.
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
    adaptive: bool = static(False)
    relaxation: Scalar | None = leaf(None)
    outlier_threshold: Scalar | None = leaf(None)
    lag: int = static(0)
    calibrate: bool = static(False)

    def __check_init__(self) -> None:
        check_count("members", self.members, 2)
        check_count("lag", self.lag, 0)
        check_choice("inflate", self.inflate, ["forecast", "analysis"])
        check_choice("update", self.update, UPDATES)
        check_choice("taper", self.taper, TAPERS)
        for name in ("inflation", "localization", "outlier_threshold"):
            check_range(name, getattr(self, name), 0)
        check_range("relaxation", self.relaxation, 0, 1, closed=True)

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

    @property
    def localizer(self) -> Localization | None:
        return None if self.localization is None else Localization(self.localization, self.taper)

    @property
    def needs_climate(self) -> bool:
        return False

    def covariance_shares(
        self, observed: Float[Array, "rows count"], network: Network, noise: Noise
    ) -> tuple[Scalar | float, Scalar | None]:
        """The factors on the ensemble's covariance and on the climatology's."""
        return 1.0, None

    def prior(self, seen: Sequence[Observed], network: Network, noise: Noise) -> Prior:
        observed = self.variate.rows(seen)
        return Prior(
            network, noise, observed, self.variate.signs(seen), *self.covariance_shares(observed, network, noise)
        )

    def inflator(self, log_factor: Scalar, active: Bool[Array, ""]) -> Inflation:
        learned = jnp.exp(log_factor) if self.adaptive else 1
        fixed = [self.inflation, *(level.inflation for level in self.hierarchy)]
        return Inflation([jnp.where(active, learned * factor, 1) for factor in fixed], self.inflate, self.relaxation)

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if str(value) != str(field.default):
                shown.append(f"{field.name}={value if eqx.is_array(value) else repr(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def simplified(filter: F) -> F:
    """With the options that are known to do nothing switched off, so that they do not even change the rounding."""

    def known_to_be(value: Any, neutral: float) -> bool:
        return value is not None and not is_traced(value) and bool(np.all(np.asarray(value) == neutral))

    changes: dict[str, Any] = {
        name: None for name in ("hybrid", "relaxation") if known_to_be(getattr(filter, name, None), 0)
    }
    inflations = [filter.inflation, *(level.inflation for level in filter.hierarchy)]
    if not filter.adaptive and all(known_to_be(inflation, 1) for inflation in inflations):
        changes["inflate"] = "forecast"
    return replace(filter, **changes)
