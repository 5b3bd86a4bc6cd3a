"""Observations whose number changes much from cycle to cycle."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxmfenkf.core.errors import is_traced
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.observations.records import Observations


class RaggedObservations(Observations):
    """All cycles' values end to end, so that memory follows their number. Only one record at a time is padded.

    Cycle c has the entries from `offsets[c − 1]` up to `offsets[c]`, which are at most `width`.
    """

    offsets: Int[Array, " cycles+1"]
    width: int = eqx.field(static=True)

    def __init__(self, flat: Observations, sizes: Int[np.ndarray, " cycles"], durations: np.ndarray | None):
        """From `flat`, which has them as one cycle."""
        for name, value in vars(flat._by_cycle(lambda array: array[0])).items():
            setattr(self, name, value)
        self.durations, self.width = durations, max(1, int(sizes.max()))  # type: ignore[assignment]
        self.offsets = np.cumsum([0, *sizes], dtype=np.int32)  # type: ignore[assignment]

    @property
    def cycles(self) -> int:
        return len(self.offsets) - 1

    @property
    def count(self) -> int:
        return self.width

    @property
    def fixed_network(self) -> bool:
        return False

    def _picked(self, cycle: ArrayLike) -> Measurements:
        library = jnp if is_traced((cycle, self)) else np
        offsets = library.asarray(self.offsets)
        entries = offsets[cycle - 1] + library.arange(self.width)
        taken = library.minimum(entries, len(self.values) - 1)
        picked = self._arrays(lambda array, _: library.asarray(array)[taken] if array.ndim else array)
        return replace(self, **picked | {"values": library.where(entries < offsets[cycle], picked["values"], np.nan)})

    def first(self, cycles: int) -> "RaggedObservations":
        end = max(1, int(self.offsets[cycles]))
        durations = None if self.durations is None else self.durations[:cycles]
        kept = self._arrays(lambda array, _: array[:end] if array.ndim else array)
        return replace(self, **kept, offsets=self.offsets[: cycles + 1], durations=durations)

    def padded(self, cycles: int) -> "RaggedObservations":
        return replace(self, offsets=np.pad(self.offsets, (0, cycles - self.cycles), mode="edge"))
