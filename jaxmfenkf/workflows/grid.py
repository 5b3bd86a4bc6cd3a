"""The cells of a sweep."""

import dataclasses
import functools
import itertools
import json
import math
import os
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.cache import digest
from jaxmfenkf.io.config import Settings, validate, with_value, without_folders
from jaxmfenkf.io.files import without_paths
from jaxmfenkf.io.inputs import EXPERIMENT, input_digests
from jaxmfenkf.io.schema import Config, FilterConfig

MAX_RUNS = 200_000


@dataclasses.dataclass
class SweepGrid:
    """`axes` maps each swept key to its values. `cells` are their combinations, the last key fastest."""

    base: Config
    axes: dict[str, list[Any]]
    seeds: list[int]
    cells: list[Config]

    @classmethod
    def of(cls, settings: Settings) -> "SweepGrid":
        axes = _axes(settings.get("sweep", {}))
        if "run.seeds" in axes:
            settings = with_value(settings, "run.seeds", axes.pop("run.seeds"))
        base = validate(settings | {"sweep": axes})
        if not axes and len(base.run.seeds) == 1:
            raise InputError('There is nothing to sweep. Add a table such as [sweep] "filter.inflation" = [1.05, 1.1].')
        runs = len(base.run.seeds) * math.prod(len(values) for values in axes.values())
        if runs > MAX_RUNS:
            sizes = " × ".join(
                [*(f"{len(values)} {key}" for key, values in axes.items()), f"{len(base.run.seeds)} seeds"]
            )
            raise InputError(f"The sweep has {runs:,} runs ({sizes}), and the limit is {MAX_RUNS:,}. Thin the grid.")
        rest = {key: value for key, value in settings.items() if key not in ("sweep", "tune")}
        rest = with_value(rest, "run.seeds", [0])
        cells = [_cell(rest, dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]
        return cls(base, axes, base.run.seeds, cells)

    def describe(self, index: int) -> str:
        place = np.unravel_index(index, [len(values) for values in self.axes.values()])
        return ", ".join(f"{key} = {values[i]}" for (key, values), i in zip(self.axes.items(), place, strict=True))

    def labels(self) -> dict[str, list[Any]]:
        """Coordinates: the values themselves if they are all numbers or all text, and otherwise their JSON."""

        def uniform(values: list[Any]) -> bool:
            return {type(value) for value in values} <= {int, float} or {type(value) for value in values} == {str}

        short = without_paths(self.axes)
        axes = {
            key: x if len(set(map(str, x))) == len(x) else _below_common(self.axes[key]) for key, x in short.items()
        }
        return {key: x if uniform(x) else [json.dumps(value) for value in x] for key, x in axes.items()}


def _below_common(values: list[Any]) -> list[Any]:
    """Files of one name are told apart by the folders in which their paths differ."""
    if all(isinstance(value, str) and os.path.isabs(value) for value in values):
        return [os.path.relpath(value, os.path.commonpath(values)) for value in values]
    return [f"{number}: {json.dumps(without_paths(value))}" for number, value in enumerate(values)]


def cell_name(cell: Config) -> str:
    """The same for the same experiment, whichever sweep it is part of."""
    settings = cell.dump()
    settings["run"] = {name: settings["run"][name] for name in ("precision", "ranks")}
    keys = without_folders({name: settings[name] for name in (*EXPERIMENT, "run") if name in settings})
    # Defaults are left out, so that a key added by a later release does not rename stored runs.
    chosen = {key: value for key, value in keys.items() if value != _defaults().get(key)}
    return digest(json.dumps([chosen, input_digests(cell)], sort_keys=True))


@functools.cache
def _defaults() -> dict[str, Any]:
    return without_folders(Config().dump())


def _axes(table: Any, prefix: str = "") -> dict[str, list[Any]]:
    if not isinstance(table, dict):
        raise InputError('sweep must be a table of keys and lists, such as "filter.inflation" = [1.05, 1.1].')
    axes: dict[str, list[Any]] = {}
    for name, values in table.items():
        key = prefix + name
        if isinstance(values, dict):
            axes |= _axes(values, f"{key}.")
        elif not isinstance(values, list) or not values:
            raise InputError(
                f'sweep."{key}" is {"an empty list" if values == [] else "not a list"}. List the values to try.'
            )
        elif len({json.dumps(float(x) if type(x) is int else x, default=str) for x in values}) < len(values):
            raise InputError(f'sweep."{key}" lists a value twice. Remove the repeat.')
        elif key.split(".")[0] in ("sweep", "tune", "state"):
            raise InputError(f'sweep."{key}": only keys of problem, observations, filter and run can be swept.')
        else:
            axes[key] = values
    return axes


def _cell(settings: Settings, values: dict[str, Any]) -> Config:
    # Outer keys first, so that a swept list of levels does not wipe out a swept key inside it.
    for key in sorted(values, key=lambda key: key.count(".")):
        settings = with_value(settings, key, values[key])
    if "filter.kind" in values:
        # Kinds are compared with whichever of the given options each one has.
        owners, kind = FilterConfig.only_for, values["filter.kind"]
        settings["filter"] = {name: x for name, x in settings["filter"].items() if kind in owners.get(name, [kind])}
    return validate(settings)
