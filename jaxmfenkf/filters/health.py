"""Signs that a filter is not working, though its numbers are finite."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.levels.augmented import augmented_part
from jaxmfenkf.models.base import Model

logger = logging.getLogger("jaxmfenkf")

Series = Float[np.ndarray, " cycles"]

# The misfit may be this many times what the filter expects, and this many of its standard errors beyond.
_LOST_RATIO = 1.5
_LOST_ERRORS = 4
# A spread of this many times its usual size has run away.
_RUNAWAY = 3


class Loss(NamedTuple):
    """From `cycle` on, the squared innovations were `ratio` times what the filter expected."""

    cycle: int
    ratio: float

    def __str__(self) -> str:
        return (
            f"From cycle {self.cycle} on, the squared innovations are {self.ratio:.1f} times what the filter expects. "
            "The results are kept. Try more inflation or filter.adaptive, localization or more members, "
            "and check the observations' errors."
        )


def loss_of_the_truth(misfit: Series, expected: Series, used: Int[np.ndarray, " cycles"], spinup: int) -> Loss | None:
    """Look at all cycles past the spin-up and at their last third, since a filter may lose the truth late.

    Args:
        misfit, expected: each cycle's sum of (innovation / error)², and what the filter expected of it.
        used: the number of terms in each sum.
    """
    cycles = len(used)
    for first in (spinup, cycles - (cycles - spinup + 2) // 3):
        count = used[first:].sum()
        if count == 0:
            continue
        ratio = misfit[first:].sum() / expected[first:].sum()
        if ratio > _LOST_RATIO + _LOST_ERRORS * np.sqrt(2 / count):
            return Loss(first + 1, float(ratio))
    return None


def warn_of_idle_values(
    used: Int[ArrayLike, "*cycles"], undefined: Int[ArrayLike, "*cycles"], blind: Int[ArrayLike, "*cycles"]
) -> None:
    """Of observations that changed nothing. The counts are those of `StepInfo`."""
    used = np.atleast_1d(used)
    blind = np.atleast_1d(blind)
    if np.any(undefined):
        logger.warning(
            "The observation operator gave NaN or infinity for some member at %d values, which were left out. "
            "Bound the field, or make the operator defined for every state.",
            np.sum(undefined),
        )
    if used.any() and blind[used > 0].all():
        logger.warning(
            "The members have no spread at %d of %d observed values, so that those change nothing. "
            "Start from states that differ there, or add model noise.",
            blind.sum(),
            used.sum(),
        )


def warn_of_stuck_parameters(state: FilterState, model: Model) -> None:
    """A parameter has no dynamics, so once every member is clipped to one bound it never leaves."""
    augmented = augmented_part(model)
    if augmented is None:
        return
    count = len(augmented.names)
    values = np.concatenate([np.asarray(ensemble)[:, -count:] for ensemble in state.ensembles if ensemble.ndim == 2])
    for name, limits, members in zip(augmented.names, augmented.limits, values.T, strict=True):
        if np.ptp(members) == 0 and members[0] in np.asarray(limits, members.dtype):
            logger.warning(
                "Every member's %s is at its bound, %g, and so has stopped being estimated. "
                "Widen the bound, narrow its prior, or start from states nearer to the observations.",
                name,
                members[0],
            )


def warn_of_fallbacks(fell_back: Bool[ArrayLike, "*cycles"] | None) -> None:
    if fell_back is None or not np.any(fell_back):
        return
    when = f"{np.sum(fell_back)} of {np.size(fell_back)} cycles" if np.ndim(fell_back) else "this cycle"
    logger.warning(
        "The emulator failed in %s, and the filter fell back on static anomalies there. "
        "If that is often, try more inflation or a hybrid weight, or train it on more cycles.",
        when,
    )


def warn_of_runaway_inflation(largest_spread: Series, inflation: Series) -> None:
    """`largest_spread` is in units of each variable's usual spread."""
    if _runs_away(largest_spread, inflation):
        logger.warning(
            "Inflation is running away: where nothing is observed the spread has grown to %.3g times its usual size, "
            'and grows with every cycle. Set inflation_cap, or use adaptive="local" or relaxation instead.',
            largest_spread[-1],
        )


def _runs_away(spread: Series, inflation: Series) -> bool:
    """Whether the widest variable has lately kept pace with the inflation, or has gone far past any sound size."""
    if len(spread) < 3 or not spread[-1] > _RUNAWAY or not (spread > 0).all():
        return False
    # The run's end is cut into three stretches, over each of which the inflations multiply to the same factor.
    inflated = np.cumsum(np.log(inflation))
    stretch = min(np.log(_RUNAWAY), (inflated[-1] - inflated[0]) / 3)
    if stretch < np.log(_RUNAWAY) / 4:
        return False
    starts = np.searchsorted(inflated, inflated[-1] - stretch * np.array([3, 2, 1]) + 1e-9) - 1
    marks = [*np.maximum(starts, 0), -1]
    with np.errstate(all="ignore"):
        paces = np.diff(np.log(spread)[marks]) / np.diff(inflated[marks])
    is_steady = np.ptp(paces) < 0.3 * paces.max() and 0.15 < paces.min() < 1.1
    has_exploded = paces.min() > 0.5 and spread[-1] > 1e4
    return bool(is_steady or has_exploded)
