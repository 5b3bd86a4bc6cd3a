"""Which cycle each row belongs to, under `run`, `analyse` and `cycle` alike."""

import numpy as np
from jaxtyping import Float, Int

from jaxmfenkf.io.time import tolerance_at

# However coarsely times are rounded, an edge moves by at most this share of a window.
_MOST_SHIFT = 1e-3


def assign_cycles(
    times: Float[np.ndarray, " rows"],
    ends: Float[np.ndarray, " cycles+1"],
    window: float | None,
    *,
    are_dates: bool = False,
    with_slots: bool = False,
) -> Int[np.ndarray, " rows"]:
    """Find the cycle that each row belongs to. Windows are half open, so no row is in two.

    Args:
        times: when each row was observed, or NaN.
        ends: the start of the run, which may be −∞, and then the end of each cycle.
        window: a cycle that ends at t takes rows in (t − window, t + window], or with 0 those at t. Where windows
            overlap, the nearest cycle has the row. With None, each reaches half-way to its neighbours.
        with_slots: a row belongs to the cycle whose forecast passes it, and not to the nearest.

    Returns:
        Each row's cycle, counted from 1, or 0 if it has none.
    """
    spans = np.diff(ends)
    if with_slots:
        borders = ends
    elif window is None:
        borders = np.append(ends[:-1] + spans / 2, ends[-1] + spans[-1] / 2)
    else:
        borders = np.concatenate([ends[:1], ends[1:-1] + spans[1:] / 2, [np.inf]])

    # A row on an edge stays on it, though its time is rounded.
    tolerance = tolerance_at(np.nan_to_num(times), are_dates)
    shifted = times - np.minimum(tolerance, _MOST_SHIFT * min(spans.min(), window or np.inf))
    cycles = np.searchsorted(borders, shifted)
    cycles[cycles == len(ends)] = 0
    if window is None:
        return cycles

    own_ends = ends[np.maximum(cycles, 1)]
    if window == 0:
        inside = np.abs(times - own_ends) <= tolerance
    else:
        inside = (shifted > own_ends - window) & (shifted <= own_ends + window)
    return np.where(inside, cycles, 0)
