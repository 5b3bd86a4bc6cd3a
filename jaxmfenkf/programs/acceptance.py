"""Whether a program's numbers can be believed: alone, and beside those of the other members."""

import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fills import valid

# No sound forecast grows this many times larger than all that it started from.
_BLOWN_UP = 1e8
# A wild member lies this many times farther out than the farthest of the others.
_WILD = 100.0


def check_values(values: Float[np.ndarray, "..."], what: str) -> None:
    """Refuse NaN, and codes such as MODFLOW's −1e30 for a dry cell."""
    unsound = values[~valid(values)]
    if unsound.size:
        raise InputError(f"{what} has NaN or no value in {unsound.size} places, such as {unsound[0]:g}.")


def check_growth(start: Float[np.ndarray, "..."], end: Float[np.ndarray, "..."], what: str) -> None:
    """Refuse a field that has blown up. Either may hold NaN where it is masked."""
    before = np.fmax.reduce(np.abs(start), axis=None, initial=0)
    after = np.fmax.reduce(np.abs(end), axis=None, initial=0)
    if before > 0 and after > _BLOWN_UP * max(before, 1):
        raise InputError(f"{what} has blown up: it reaches {after:.3g}.")


def wild_members(values: Float[np.ndarray, "members count"], scales: Float[np.ndarray, " count"]) -> dict[int, int]:
    """Find the members that lie far outside the rest.

    Members are ranked by their distance from the median, and are wild beyond a hundredfold gap in that ranking. So
    several wild ones do not hide each other, and a heavy tail, which has no such gap, is left alone.

    Args:
        scales: for each column, a distance that is ordinary. The members' own scatter counts if it is larger.

    Returns:
        For each wild member, the column in which it is farthest out. They are fewer than half of all.
    """
    if len(values) < 3 or not values.size:
        return {}
    departures = np.abs(values - np.median(values, axis=0))
    scales = np.maximum(scales, np.median(departures, axis=0))
    departures = departures / np.where(scales > 0, scales, np.inf)
    distances = np.maximum(departures.max(axis=1), 1)
    ranking = np.argsort(distances)
    for rank in range(len(values) // 2 + 1, len(values)):
        if distances[ranking[rank]] > _WILD * distances[ranking[rank - 1]]:
            return {int(member): int(departures[member].argmax()) for member in ranking[rank:]}
    return {}
