"""What an offline analysis is given, and what it gives, whether it is done in memory or tile by tile."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmfenkf.analysis.report import Feedback
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.ranges import Transform, transforms_of
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.regridding import maps_between
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.workflows.build import filter_of
from jaxmfenkf.workflows.factories import named_stage


@dataclasses.dataclass
class Job:
    """
    Attributes:
        parts: the files of each ensemble.
        targets: where each file's analysed copy goes.
        memory: the logarithm of the adaptive inflation and the calibration's sums, from the last analysis.
    """

    config: Config
    parts: Ensembles[Restarts]
    targets: dict[Path, Path]
    domain: Domain
    observation: Observation
    key: PRNGKeyArray
    memory: tuple[np.ndarray, np.ndarray] | None

    @property
    def transforms(self) -> dict[str, Transform]:
        given = {name: named_stage(x) for name, x in (self.config.state.transforms or {}).items()}
        return transforms_of(given, self.domain.layouts, self.domain.bounds)

    def write(self, part: int, path: Path, values: Callable[[int, str], np.ndarray]) -> dict[str, int]:
        """The analysed copy of one file of X, Û₁, U₁, ..., from the wet `values` of each member and field."""
        return self.parts.parts[part].copy_with(path, self.targets[path], values)

    def domains(self, names: Collection[str]) -> list[Domain]:
        """Of some fields, by depth."""
        bounds = {name: pair for name, pair in self.domain.bounds.items() if name in names}
        return [Domain({name: part.layouts[name] for name in names}, bounds) for part in self.parts.independent]

    def filter(self, names: Collection[str], grids: Sequence[Geometry]) -> Filter:
        """For some fields, which have these geometries at each depth."""
        levels, domains = [], self.domains(names)
        for depth, entry in enumerate(self.config.filter.options().get("levels", []), start=1):
            ancillary = self.parts.independent[depth]
            try:
                project, lift = maps_between(domains[0 if entry.beside else depth - 1], domains[depth])
            except InputError as error:
                raise InputError(f"{ancillary.files[0]}: {error}") from None
            own = {"members": len(ancillary.members), "inflation": named_stage(entry.inflation), "beside": entry.beside}
            levels.append(Level(no_model(grids[depth]), project=project, lift=lift, **own))
        return filter_of(self.config.filter, levels)


class Outcome(NamedTuple):
    """
    Attributes:
        estimate: the wet values of a field's "mean", "spread", "increment" or "inflation".
        factor, calibration: what the next analysis starts from.
        clipped: for each file written, how many values of each field its packing could not hold.
    """

    estimate: Callable[[str, str], np.ndarray]
    feedback: Feedback
    factor: float
    calibration: np.ndarray
    clipped: list[dict[str, int]]
