"""What an offline analysis is given, and what it gives, whether it is done in memory or tile by tile."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.ranges import UNBOUNDED, Log, Logit, Transform, transforms_of
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.regridding import maps_between
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.workflows.build import filter_of, with_options_of
from jaxmfenkf.workflows.factories import named_stage

cached_maps = functools.lru_cache(maxsize=16)(maps_between)


def partners_of(config: Config) -> list[int]:
    """For each level, the depth of the ensemble that its controls follow."""
    return [0 if level.beside else depth for depth, level in enumerate(config.filter.options().get("levels", []))]


def transforms_in(config: Config, domain: Domain) -> dict[str, Transform]:
    given = {name: named_stage(x) for name, x in (config.state.transforms or {}).items()}
    return transforms_of(given, domain.layouts, domain.bounds)


def storable_range(config: Config, domain: Domain) -> dict[str, tuple[float, float]]:
    """The bounds; for a transformed field, strictly inside them, so that packing cannot round to its poles."""
    ranges = dict(domain.bounds)
    for name, transform in transforms_in(config, domain).items():
        low, high = ranges.get(name, UNBOUNDED)
        if isinstance(transform, Log):
            ranges[name] = (max(low, 1e-300), high)
        elif isinstance(transform, Logit):
            ranges[name] = (np.nextafter(low, high), np.nextafter(high, low))
    return ranges


@dataclasses.dataclass
class Job:
    """
    Attributes:
        parts: the files of each ensemble.
        updated: the fields that are written. The others in `domain` are only observed.
        mixing: for each independent ensemble that lost members, the matrix that refills it from the rest.
        targets: where each file's analysed copy goes.
        memory: the logarithm of the adaptive inflation and the calibration's sums, from the last analysis.
    """

    config: Config
    parts: Ensembles[Restarts]
    targets: dict[Path, Path]
    domain: Domain
    updated: list[str]
    observation: Observation
    key: PRNGKeyArray
    memory: tuple[np.ndarray, np.ndarray] | None
    mixing: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def transforms(self) -> dict[str, Transform]:
        return transforms_in(self.config, self.domain)

    def write(self, part: int, path: Path, values: Callable[[int, str], np.ndarray]) -> dict[str, int]:
        """The analysed copy of one file of X, Û₁, U₁, ..., from the wet `values` of each member and field."""
        return self.parts.parts[part].copy_with(
            path, self.targets[path], values, self.updated, storable_range(self.config, self.domain)
        )

    def refilled(self, ensembles: Ensembles, grids: Sequence[Geometry] | None = None) -> Ensembles:
        """States on these `grids`, or anything else with a row for each member. A control follows its partner."""
        if not self.mixing:
            return ensembles
        partners = Ensembles(0, tuple(partners_of(self.config)), tuple(range(1, len(ensembles.independent))))
        mixed = ensembles.transformed(grids) if grids else ensembles
        pairs = zip(partners.parts, mixed.parts, strict=True)
        mixed = Ensembles.of_parts(
            (self.mixing[own] @ x).astype(x.dtype) if own in self.mixing else x for own, x in pairs
        )
        return mixed.untransformed(grids) if grids else mixed

    def domains(self, names: Collection[str]) -> list[Domain]:
        """Of some fields, by depth."""
        bounds = {name: pair for name, pair in self.domain.bounds.items() if name in names}
        return [Domain({name: part.layouts[name] for name in names}, bounds) for part in self.parts.independent]

    def filter(self, names: Collection[str], grids: Sequence[Geometry]) -> Filter:
        """For some fields, which have these geometries at each depth."""
        levels = []
        domains = self.domains(names)
        for depth, entry in enumerate(self.config.filter.options().get("levels", []), start=1):
            ancillary = self.parts.independent[depth]
            try:
                project, lift = cached_maps(domains[0 if entry.beside else depth - 1], domains[depth])
            except InputError as error:
                raise InputError(f"{ancillary.files[0]}: {error}") from None
            level = Level(no_model(grids[depth]), project=project, lift=lift, members=2)
            levels.append(with_options_of(entry, level).replace(members=len(ancillary.members)))
        filter = filter_of(self.config.filter, levels)
        # The pattern of that error comes from a problem's many states, and files give one.
        return replace(filter, unresolved=False) if filter.counts_unresolved else filter


class Outcome(NamedTuple):
    """
    Attributes:
        estimate: the wet values of a field's "mean", "spread", "increment" or "inflation".
        member: the wet values of a field in one analysed member of the full model, by its number.
        info: the filter's report. Only what it says of the observations counts.
        factor, calibration: what the next analysis starts from.
        clipped: for each file written, how many values of each field its packing could not hold.
    """

    estimate: Callable[[str, str], np.ndarray]
    member: Callable[[int, str], np.ndarray]
    info: StepInfo
    factor: float
    calibration: np.ndarray
    clipped: list[dict[str, int]]
