"""Variables of a restart that must change with an analysed field: its copies, and what the model derives from it."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from jaxmfenkf.core.errors import InputError


@dataclasses.dataclass(frozen=True)
class Follower:
    """A variable that changes by as much as a formula of others does.

    It is not set to the formula's value. So it keeps whatever else the model put in it, and with no increment it
    stays as it was, bit for bit.

    Attributes:
        name: the variable that follows.
        sources: the variables that `formula` takes, in order.
    """

    name: str
    sources: tuple[str, ...]
    formula: Callable[..., np.ndarray] = np.asarray

    def increment(self, forecast: Mapping[str, np.ndarray], analysis: Mapping[str, np.ndarray]) -> np.ndarray:
        """From whole fields, with NaN for fills."""
        try:
            before = self.formula(*(forecast[name] for name in self.sources))
            after = self.formula(*(analysis[name] for name in self.sources))
        except Exception as error:
            raise InputError(f"The formula for {self.name} raised {type(error).__name__}: {error}") from error
        if np.shape(after) != forecast[self.name].shape:
            raise InputError(
                f"{self.name} has the shape {forecast[self.name].shape}, so it cannot follow "
                f"{' and '.join(self.sources)}, which give {np.shape(after)}."
            )
        if np.any(np.isfinite(before) & ~np.isfinite(after)):
            raise InputError(f"The formula for {self.name} is not finite after the analysis. Set state.bounds.")
        return np.where(np.isfinite(before), after - before, 0)


def copies(*names: str) -> list[Follower]:
    """Variables that hold one quantity, such as the time levels of a leapfrog scheme. The first is the main one."""
    return [Follower(name, (source,)) for source in names for name in names if name != source]


def following(followers: Sequence[Follower], fields: Collection[str], present: Collection[str]) -> list[Follower]:
    """Those that these analysed fields move, directly or through each other, in the order in which they are computed.

    Args:
        followers: the candidates. Of two that contradict each other, the earlier is taken.
        present: the variables of the file.
    """
    candidates = [own for own in followers if {own.name, *own.sources} <= set(present)]
    moved = set(fields)
    settled = set(fields)
    chosen: list[Follower] = []
    while ready := [own for own in candidates if own.name not in settled and moved & set(own.sources)]:
        follower = ready[0]
        chosen.append(follower)
        moved.add(follower.name)
        # A variable that another was computed from must not change afterwards.
        settled |= {follower.name, *follower.sources}
    return chosen


def leading(followers: Sequence[Follower], fields: Sequence[str], present: Collection[str]) -> list[str]:
    """The fields, less those that would follow from the rest."""
    kept = list(fields)
    for follower in followers:
        rest = [name for name in kept if name != follower.name]
        moved = {own.name for own in following(followers, rest, present)}
        if set(fields) <= {*rest, *moved} and set(follower.sources) & {*rest, *moved}:
            kept = rest
    return kept
