"""Where observations fall among a state's variables."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # Reading a file needs the statuses, and does without JAX.
    from jaxtyping import Float, Int


class Status(enum.IntEnum):
    """What became of an observation."""

    USED = 0
    WITHHELD = 1
    MISSING = 2
    FLAGGED = 3
    OUTSIDE = 4
    MASKED = 5
    OUTLIER = 6


class Locations(NamedTuple):
    """Found once, on the host and in float64.

    Attributes:
        nodes, weights: flat indices and the weights that interpolate from them.
        positions: for localization.
        status: USED, OUTSIDE or MASKED.
    """

    nodes: Int[Any, "*count k"]
    weights: Float[Any, "*count k"]
    positions: Float[Any, "*count axes"]
    status: Int[Any, "*count"]
