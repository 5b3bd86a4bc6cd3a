"""Writing one member's variable into a copy of its file, on all of its time levels."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence
from types import EllipsisType
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmfenkf.geometry.ranges import UNBOUNDED
from jaxmfenkf.io.packing import Packing
from jaxmfenkf.io.records import Member
from jaxmfenkf.io.stores import changing, open_store, refresh_attributes


@dataclasses.dataclass(frozen=True)
class Stored:
    """One variable of a member whose file we may change. `sizes` has all of the variable's dimensions, in order."""

    name: str
    member: Member
    sizes: dict[str, int]
    packing: Packing

    @classmethod
    def all_of(cls, member: Member, names: Collection[str]) -> dict[str, "Stored"]:
        stored = {}
        with open_store(member.path, indexed=False) as dataset:
            for name in names:
                variable = dataset.variables[name]
                sizes = {str(dim): size for dim, size in variable.sizes.items()}
                stored[name] = cls(name, member, sizes, Packing(variable.dtype, variable.attrs))
        return stored

    @property
    def dims(self) -> list[str]:
        """Of one state."""
        return [dim for dim in self.sizes if dim not in self.member.slot]

    def read(self) -> Float[np.ndarray, "*shape"]:
        """The current time level, with NaN for fills."""
        with open_store(self.member.path, indexed=False) as dataset:
            return self.packing.unpack(dataset.variables[self.name][self._index(self.member.slot)].values)

    def replace(self, values: Float[np.ndarray, "*shape"]) -> None:
        """Write those values that differ from the file's."""
        is_changed = np.asarray(np.abs(values - self.read()) > 0)
        if is_changed.any():
            self.write(np.asarray(values)[is_changed], is_changed, self.dims, UNBOUNDED)

    def write(
        self,
        values: Float[np.ndarray, " count"],
        where: Bool[np.ndarray, "*shape"],
        dims: Sequence[str],
        bounds: tuple[float, float],
    ) -> int:
        """Set some cells, and move the other time levels by as much. Returns how many did not fit the packing.

        Args:
            dims: of `where`, which may be in another order than the file's.
        """
        order = [self.dims.index(dim) for dim in dims]

        def cells_of(variable: Any, slot: dict[str, int]) -> np.ndarray:
            return self.packing.unpack(np.asarray(variable[self._index(slot)]).transpose(order)[where])

        def store(variable: Any, slot: dict[str, int], new: np.ndarray) -> int:
            raw = np.array(variable[self._index(slot)])
            is_there = ~np.isnan(new)  # A time level that was never written stays so.
            cells = raw.transpose(order)[where]
            cells[is_there], misfits = self.packing.pack(new[is_there], bounds)
            raw.transpose(order)[where] = cells
            variable[self._index(slot)] = raw
            return misfits

        with changing(self.member.path, self.name, where.size * self.packing.stored.itemsize) as variable:
            if others := self._other_levels():
                increment = values - cells_of(variable, self.member.slot)
                for slot in others:
                    store(variable, slot, cells_of(variable, slot) + increment)
            misfits = store(variable, self.member.slot, values)
            refresh_attributes(variable, self.packing)
        return misfits

    def _other_levels(self) -> list[dict[str, int]]:
        dims = [dim for dim in self.member.time_levels if dim in self.sizes]
        indices = itertools.product(*(range(self.sizes[dim]) for dim in dims))
        slots = [self.member.slot | dict(zip(dims, own, strict=True)) for own in indices]
        return [slot for slot in slots if slot != self.member.slot]

    def _index(self, slot: dict[str, int]) -> tuple[int | slice, ...] | EllipsisType:
        return tuple(slot.get(dim, slice(None)) for dim in self.sizes) or ...
