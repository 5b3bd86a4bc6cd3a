"""Signs that a posterior is not to be trusted, though every round went through."""

import dataclasses
import logging

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from jaxmfenkf.workflows.inverting.priors import Priors, Rows, bounds_of, own_values
from jaxmfenkf.workflows.inverting.targets import Targets

logger = logging.getLogger("jaxmfenkf")

# A misfit, in squared errors, from which the fit is far off.
_FAR_OFF = 9.0
# A posterior beyond this many of the prior's deviations lies in its outer 2.3%.
_AT_THE_EDGE = 2.0
# How often failures that have nothing to do with any parameter may be blamed on one.
_FALSE_ALARMS = 0.01


def outliers_among(
    targets: Targets, predicted: Float[np.ndarray, "runs values"], threshold: float | None
) -> Bool[np.ndarray, " values"]:
    """The values that lie more than `threshold` standard deviations from the runs. Each round judges them anew."""
    is_used = targets.is_used
    sound = predicted[np.isfinite(predicted[:, is_used]).all(axis=1)][:, is_used]
    outliers = np.zeros(len(is_used), bool)
    if threshold is None or len(sound) < 2:
        return outliers
    rows = targets.rows[is_used]
    deviations = np.abs(rows["value"] - sound.mean(axis=0)) / np.hypot(sound.std(axis=0, ddof=1), rows["error"])
    # While the fit is poor as a whole, a value must stand out from the others too.
    usual = max(1, np.median(deviations) / stats.norm.ppf(0.75))
    outliers[is_used] = deviations > threshold * usual
    return outliers


def warn_of_a_poor_fit(priors: Priors, posterior: Rows, misfit: float) -> None:
    """`posterior` has the standard normal numbers behind the members."""
    if misfit < _FAR_OFF:
        return
    causes = []
    for name in priors.scalars:
        normal = posterior[:, priors.slices[name]].mean()
        if abs(normal) < _AT_THE_EDGE:
            continue
        low, high = bounds_of(priors.by_name[name])
        bound = high if normal > 0 else low
        place = f"its bound of {bound:g}" if np.isfinite(bound) else "the far tail of its prior"
        causes.append(f"{name} is pressed against {place}")
    advice = "Widen that prior." if causes else "Use more rounds or members, or check the model and the errors."
    logger.warning(
        "The fit stays far off: the values miss by %.1f times their errors%s. "
        "The posterior's spread does not show that. %s",
        np.sqrt(misfit),
        "".join(f", and {cause}" for cause in causes[:3]),
        advice,
    )


@dataclasses.dataclass
class Casualties:
    """Where the failed members lay among the living, in each scalar parameter.

    Attributes:
        ranks: of each failed member in its own round, from 0 to 1.
        values: of the parameter in each.
    """

    priors: Priors
    ranks: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    values: dict[str, list[float]] = dataclasses.field(default_factory=dict)

    def note(self, members: Rows, before: Bool[np.ndarray, " members"], after: Bool[np.ndarray, " members"]) -> None:
        """Of one round, from which members were alive `before` and `after` it."""
        has_failed = ~after[before]
        for name in self.priors.scalars:
            normal = members[before, self.priors.slices[name].start]
            ranks = (stats.rankdata(normal) - 0.5) / len(normal)
            self.ranks.setdefault(name, []).extend(ranks[has_failed])
            self.values.setdefault(name, []).extend(own_values(self.priors.by_name[name], normal[has_failed]))

    def warn(self) -> None:
        """Ranks that have nothing to do with a parameter are uniform, so their sum has the Irwin-Hall distribution."""
        for name, ranks in self.ranks.items():
            if len(ranks) < 2:
                continue
            from_the_end = min(sum(ranks), len(ranks) - sum(ranks))
            if 2 * stats.irwinhall.cdf(from_the_end, len(ranks)) * len(self.ranks) > _FALSE_ALARMS:
                continue
            logger.warning(
                "The %d runs that failed had mostly %s values of %s, from %.4g to %.4g. The posterior lacks that side, "
                "whatever the data say. Mend the program there, or bound the prior.",
                len(ranks),
                "high" if np.mean(ranks) > 0.5 else "low",
                name,
                min(self.values[name]),
                max(self.values[name]),
            )
