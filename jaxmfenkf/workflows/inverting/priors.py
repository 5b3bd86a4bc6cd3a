"""Named distributions and random fields. The update works on the standard normal numbers behind them."""

import dataclasses
import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.random_fields import random_fields
from jaxmfenkf.io.describing import Description
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config, PriorConfig
from jaxmfenkf.workflows.offline.job import cached_maps
from jaxmfenkf.workflows.offline.settings import description_of

Rows = Float[np.ndarray, "members parameters"]


def own_values(prior: PriorConfig, normal: np.ndarray) -> np.ndarray:
    """By their quantiles, so that no bound is ever passed."""
    scale: Any = np.log if prior.distribution.startswith("log") else np.asarray
    back: Any = np.exp if prior.distribution.startswith("log") else np.asarray
    with np.errstate(divide="ignore"):
        low, high = (unset if x is None else scale(x) for x, unset in ((prior.low, -np.inf), (prior.high, np.inf)))
    if prior.distribution.endswith("uniform"):
        return back(low + (high - low) * special.ndtr(normal))
    middle = scale(prior.median if prior.distribution == "lognormal" else prior.mean)
    if np.isfinite([low, high]).any():
        ends = [(x - middle) / prior.deviation for x in (low, high)]
        normal = stats.truncnorm.ppf(special.ndtr(np.clip(normal, -8, 8)), *ends)
    return back(middle + prior.deviation * normal)


@dataclasses.dataclass
class Priors:
    """`templates` has, for each program, the file that its fields go into, if there are any."""

    priors: dict[str, PriorConfig]
    templates: list[Restarts]

    @classmethod
    def of(cls, config: Config) -> "Priors":
        model: Any = config.model
        priors = config.invert.priors  # type: ignore[union-attr]
        fields, templates = [name for name, x in priors.items() if x.length is not None], []
        for depth, program in enumerate([model, *model.levels] if fields else []):
            path = Path(program.folder or "", program.restart or "")
            if not (program.folder and program.restart and path.exists()):
                key = f"model.levels.{depth - 1}" if depth else "model"
                raise InputError(
                    f"{fields[0]} is a field, so {key}.restart must name a NetCDF file in {key}.folder that has it."
                )
            templates.append(Restarts.of([path], None, description_at(config, depth)))
            templates[-1].layouts = templates[-1].survey(fields)
        return cls(priors, templates)

    @functools.cached_property
    def domain(self) -> Domain | None:
        return Domain(self.templates[0].layouts) if self.templates else None

    @property
    def scalars(self) -> list[str]:
        return [name for name, x in self.priors.items() if x.length is None]

    @property
    def slices(self) -> dict[str, slice]:
        """The fields first, as their domain packs them."""
        fields = dict(self.domain.slices) if self.domain else {}
        starts = itertools.count(self.domain.size if self.domain else 0)
        return fields | {name: slice(start, start + 1) for name, start in zip(self.scalars, starts, strict=False)}

    def draw(self, count: int, generator: np.random.Generator) -> Rows:
        parts = []
        for name in self.slices:
            prior = self.priors[name]
            if self.domain is None or prior.length is None:
                parts.append(generator.standard_normal((count, 1)))
            else:
                parts.append(random_fields(self.domain, name, count, prior.length, prior.vertical_length, generator))
        rows = np.concatenate(parts, axis=1)
        return rows - rows.mean(axis=0)

    def named(self, rows: Rows) -> dict[str, np.ndarray]:
        return {name: own_values(self.priors[name], rows[:, own]) for name, own in self.slices.items()}

    def words(self, row: np.ndarray) -> dict[str, float]:
        return {name: float(own_values(self.priors[name], row[self.slices[name]])[0]) for name in self.scalars}

    def write_fields(self, depth: int, row: np.ndarray, target: Path) -> None:
        template, fine = self.templates[depth], self.domain
        domain, normal = Domain(template.layouts), row[: fine.size]  # type: ignore[union-attr]
        normal = np.asarray(cached_maps(fine, domain)[0](normal)) if depth else normal
        bounds = {
            name: (-np.inf if x.low is None else x.low, np.inf if x.high is None else x.high)
            for name, x in self.priors.items()
        }
        template.copy_with(
            template.files[0],
            target,
            lambda _, name: own_values(self.priors[name], normal[domain.slices[name]]),
            list(domain.layouts),
            bounds,
        )


def description_at(config: Config, depth: int) -> Description:
    return description_of(config.model.levels[depth - 1], config.state) if depth else description_of(config.state)  # type: ignore[union-attr]
