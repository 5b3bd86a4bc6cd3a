"""One seed's progress on disk: what a stopped run resumes from, and a finished one continues from."""

import contextlib
import dataclasses
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.io.catalogue import STATES, Arrays, Labels
from jaxmfenkf.io.files import check_stamp, reading
from jaxmfenkf.io.netcdf import open_netcdf
from jaxmfenkf.io.results import Track

_COPY_BYTES = 2**25
FEEDBACK = "ledger_"


def state_arrays(state: FilterState) -> Arrays:
    named = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="_"): np.asarray(leaf) for path, leaf in named}


def restore_state(arrays: Arrays, template: FilterState, time: float) -> FilterState:
    """`template` with the stored numbers. Empty arrays are not stored."""
    blanks = state_arrays(template)
    # Format version 1 has no time, and neither it nor version 2 has the others.
    defaults = {name: blanks[name] for name in ("lead", "unresolved_factor") if name in blanks}
    arrays = {"time": np.asarray(time)} | defaults | arrays
    leaves = []
    for name, blank in blanks.items():
        if blank.size and (name not in arrays or arrays[name].shape != blank.shape):
            raise InputError(f"The stored filter state does not fit this filter: its {name} differs.")
        leaves.append(arrays[name].astype(blank.dtype) if blank.size else blank)
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


@dataclasses.dataclass
class Checkpoint:
    """Each piece is a file, written before the state that follows it, so any interruption leaves a valid prefix.

    `notes` is plain data about the run so far: `cycles` finished, `diverged_at`, the configuration's stamp, ...
    Cycles up to `notes["inherited"]` are in the finished result `base` rather than in pieces.
    """

    folder: Path
    base: Path | None
    seed: int
    labels: Labels
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    state: Arrays = dataclasses.field(default_factory=dict)

    def load(self) -> None:
        """Read the latest stored progress, if there is any."""
        import h5netcdf

        if (path := self.folder / "state.npz").exists():
            with reading(path, "a checkpoint"), np.load(path, allow_pickle=False) as stored:
                self.state = dict(stored)
                self.notes = json.loads(str(self.state.pop("notes")))
            check_stamp(path, self.notes, "result")
        elif self.base is not None:
            with reading(self.base, "a result"), h5netcdf.File(self.base, "r") as file:
                check_stamp(self.base, file.attrs, "result")
                if f"seed_{self.seed}" in file["restart"].groups:
                    group = file["restart"][f"seed_{self.seed}"]
                    self.state = {name: np.asarray(variable[...]) for name, variable in group.variables.items()}
                    self.notes = json.loads(group.attrs["notes"])
                    self.notes["inherited"] = self.notes["cycles"]

    def remove(self) -> None:
        """Its own files, the state first, and its folders if those are then empty."""
        for file in [self.folder / "state.npz", *self.folder.glob("*.npz")]:
            if re.fullmatch(r"(\.partial-\w+-)?(state|from-\d+)\.npz", file.name):
                file.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
            self.folder.parent.rmdir()

    @property
    def cycles(self) -> int:
        return self.notes.get("cycles", 0)

    def append(self, arrays: Arrays, state: FilterState, notes: dict[str, Any]) -> None:
        first = self.cycles
        self.state = state_arrays(state)
        self.notes = self.notes | notes
        self.notes["pieces"] = [*self.notes.get("pieces", []), first]
        contents: dict[str, Any] = {f"from-{first}": arrays, "state": self.state | {"notes": json.dumps(self.notes)}}
        for name, content in contents.items():
            with atomic(self.folder / f"{name}.npz") as temporary:
                np.savez(temporary, **content)

    def pieces(self, lag: int, *, fields: bool = True) -> Iterator[tuple[int, Arrays]]:
        if self.notes.get("inherited"):
            yield from self._inherited(lag, fields)
        for first in self.notes.get("pieces", []):
            with reading(path := self.folder / f"from-{first}.npz", "a checkpoint"), np.load(path) as stored:
                piece = {name: stored[name] for name in stored if _is_wanted(name, fields)}
            yield first, piece

    def feedback(self) -> Arrays:
        """What became of the observations so far. Format version 1 kept none."""
        pieces = []
        if self.notes.get("inherited") and self.base is not None:
            with open_netcdf(self.base, group=f"restart/seed_{self.seed}", mask_and_scale=False) as stored:
                pieces.append({str(name): stored[name].values for name in stored if str(name).startswith(FEEDBACK)})
        for first in self.notes.get("pieces", []):
            with reading(path := self.folder / f"from-{first}.npz", "a checkpoint"), np.load(path) as piece:
                pieces.append({name: piece[name] for name in piece if name.startswith(FEEDBACK)})
        return {name: np.concatenate([x[name] for x in pieces if x]) for name in (pieces or [{}])[-1]}

    def _inherited(self, lag: int, fields: bool) -> Iterator[tuple[int, Arrays]]:
        if self.base is None:
            raise InputError(f"{self.folder} continues a result.nc that is gone. Pass --overwrite to start again.")
        with open_netcdf(self.base, mask_and_scale=False) as dataset:
            own = dataset.sel(seed=self.seed).isel(time=slice(self.notes["inherited"]))
            rows = max(1, _COPY_BYTES * own.sizes["time"] // own.nbytes)
            for first in range(0, own.sizes["time"], rows):
                piece = self.labels.arrays(own.isel(time=slice(first, first + rows)), fields)
                if "smoothed" in piece:
                    yield first + lag, {"smoothed": piece.pop("smoothed")}
                yield first, piece

    def series(self) -> Arrays:
        """The small per-cycle arrays of all finished cycles."""
        pieces = [piece for _, piece in self.pieces(0, fields=False)]
        return {name: np.concatenate([piece[name] for piece in pieces])[: self.cycles] for name in pieces[0]}

    def track(self, lag: int) -> Track:
        notes = {key: value for key, value in self.notes.items() if key not in ("pieces", "inherited")}
        return Track(
            self.seed, self.cycles, self.notes["diverged_at"], self.pieces(lag), self.state | self.feedback(), notes
        )


def _is_wanted(name: str, with_states: bool) -> bool:
    return not name.startswith(FEEDBACK) and (with_states or name not in STATES)
