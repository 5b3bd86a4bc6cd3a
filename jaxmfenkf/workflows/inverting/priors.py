"""Named distributions and random fields. The update works on the standard normal numbers behind them."""

import dataclasses
import functools
import logging
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.random_fields import random_fields
from jaxmfenkf.io.description import Description
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema.programs import PriorConfig
from jaxmfenkf.workflows.offline.job import cached_maps
from jaxmfenkf.workflows.programs import ProgramSetup

logger = logging.getLogger("jaxmfenkf")

Rows = Float[np.ndarray, "members parameters"]
Row = Float[np.ndarray, " parameters"]

# Beyond this, a normal number's quantile rounds to 0 or 1.
_FARTHEST = 8


def bounds_of(prior: PriorConfig) -> tuple[float, float]:
    low = -np.inf if prior.low is None else prior.low
    high = np.inf if prior.high is None else prior.high
    return low, high


def own_values(prior: PriorConfig, normal: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The values at the quantiles of these standard normal numbers, so that no bound is ever passed."""
    low, high = bounds_of(prior)
    if not prior.distribution.startswith("log"):
        return _at_quantiles(normal, low, high, prior.mean, prior.deviation)
    low = np.log(low) if low > 0 else -np.inf
    middle = None if prior.median is None else np.log(prior.median)
    return np.exp(_at_quantiles(normal, low, np.log(high), middle, prior.deviation))


def _at_quantiles(
    normal: np.ndarray, low: float, high: float, mean: float | None, deviation: float | None
) -> np.ndarray:
    """Of a normal distribution that is cut off at `low` and `high`, or with no `mean` of a uniform one."""
    if mean is None or deviation is None:
        return low + (high - low) * special.ndtr(normal)
    if np.isfinite(low) or np.isfinite(high):
        quantiles = special.ndtr(np.clip(normal, -_FARTHEST, _FARTHEST))
        normal = stats.truncnorm.ppf(quantiles, (low - mean) / deviation, (high - mean) / deviation)
    return mean + deviation * normal


def with_dependent(by_name: Mapping[str, PriorConfig], drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The drawn values, and those of the parameters that are tied to them or fixed."""
    values = dict(drawn)
    values |= {name: np.asarray(prior.value) for name, prior in by_name.items() if prior.value is not None}
    for name, prior in by_name.items():
        if prior.tied is not None:
            values[name] = (1.0 if prior.factor is None else prior.factor) * values[prior.tied]
    return values


def check_parameters(
    key: str, by_name: Mapping[str, PriorConfig], ours: Collection[str], setups: Sequence[ProgramSetup]
) -> None:
    """That each number reaches the programs. `ours` are the placeholders that the command fills in itself."""
    scalars = {name: prior for name, prior in by_name.items() if prior.length is None}
    full, *cheap = (setup.placeholders(scalars) for setup in setups)
    for name, prior in scalars.items():
        if name in ours:
            raise InputError(f"{key}.{name}: {{{name}}} is the {name} of each run. Use another name.")
        if prior.tied is not None and (prior.tied not in scalars or scalars[prior.tied].tied is not None):
            raise InputError(f"{key}.{name}.tied must name another number there, which is not tied itself.")
        names = {name, *(other for other, own in scalars.items() if own.tied == name)}
        if names.isdisjoint(full):
            raise InputError(
                f"The program never gets {name}. Put {{{name}}} in model.command or in one of model.templates, "
                "with no $ before it."
            )
        if any(names.isdisjoint(own) for own in cheap):
            logger.warning("The cheap program never gets {%s}, so the data can say little of it.", name)


@dataclasses.dataclass
class Priors:
    """`templates` has, for each program, the file that its fields go into, if any prior is a field."""

    by_name: dict[str, PriorConfig]
    templates: list[Restarts]

    @classmethod
    def of(
        cls, by_name: dict[str, PriorConfig], setups: Sequence[ProgramSetup], descriptions: Sequence[Description]
    ) -> "Priors":
        fields = [name for name, prior in by_name.items() if prior.length is not None]
        if not fields:
            return cls(by_name, [])
        templates = []
        for setup, description in zip(setups, descriptions, strict=True):
            path = setup.file(setup.config.restarts[0]) if setup.config.restarts else None
            if path is None:
                raise InputError(
                    f"{fields[0]} is a field, so {setup.key}.restart must name a NetCDF file in {setup.key}.folder "
                    "that has it."
                )
            template = Restarts.of([path], None, description)
            template.layouts = template.survey(fields)
            templates.append(template)
        return cls(by_name, templates)

    @functools.cached_property
    def domains(self) -> list[Domain]:
        """Of the fields, on each program's grid."""
        return [Domain(template.layouts) for template in self.templates]

    @property
    def domain(self) -> Domain | None:
        return self.domains[0] if self.domains else None

    @property
    def scalars(self) -> list[str]:
        return [name for name, prior in self.by_name.items() if prior.length is None and prior.is_drawn]

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        """Each prior's columns: the fields first, as their domain packs them."""
        slices = dict(self.domain.slices) if self.domain else {}
        for column, name in enumerate(self.scalars, start=self.domain.size if self.domain else 0):
            slices[name] = slice(column, column + 1)
        return slices

    @property
    def size(self) -> int:
        return max(columns.stop for columns in self.slices.values())

    def draw(self, count: int, generator: np.random.Generator) -> Rows:
        parts = []
        for name in self.slices:
            prior = self.by_name[name]
            if self.domain is None or prior.length is None:
                parts.append(generator.standard_normal((count, 1)))
            else:
                parts.append(random_fields(self.domain, name, count, prior.length, prior.vertical_length, generator))
        rows = np.concatenate(parts, axis=1)
        return rows - rows.mean(axis=0)

    def named(self, rows: Rows) -> dict[str, Float[np.ndarray, "members size"]]:
        """With those that are tied."""
        drawn = {name: own_values(self.by_name[name], rows[:, columns]) for name, columns in self.slices.items()}
        return {name: values for name, values in with_dependent(self.by_name, drawn).items() if values.ndim}

    def words(self, row: Row) -> dict[str, float]:
        """The scalars, as placeholders."""
        drawn = {name: own_values(self.by_name[name], row[self.slices[name]])[0] for name in self.scalars}
        return {name: float(value) for name, value in with_dependent(self.by_name, drawn).items()}

    def write_fields(self, depth: int, row: Row, target: Path) -> None:
        """A copy of one program's restart, with this member's fields."""
        fine, domain = self.domains[0], self.domains[depth]
        normal = row[: fine.size]
        if depth:
            project, _ = cached_maps(fine, domain)
            normal = np.asarray(project(normal))
        fields = {name: own_values(self.by_name[name], normal[columns]) for name, columns in domain.slices.items()}
        bounds = {name: bounds_of(self.by_name[name]) for name in fields}
        template = self.templates[depth]
        template.copy_with_fields(template.files[0], target, fields, bounds)
