"""The axes of a sweep, and the cells that they span."""

import dataclasses
import functools
import itertools
import json
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fingerprints import Fingerprinter
from jaxmfenkf.experiments.cache import digest
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.io.config import Settings, flatten_keys, validate, with_value, without_folders
from jaxmfenkf.io.files import without_paths
from jaxmfenkf.io.inputs import EXPERIMENT, input_digests
from jaxmfenkf.io.objects import Given, described, label_of, with_objects_wrapped
from jaxmfenkf.io.schema import SECTIONS, Config
from jaxmfenkf.io.schema.filters import FilterConfig
from jaxmfenkf.levels.level import Level
from jaxmfenkf.problem import Problem

MAX_RUNS = 200_000


class Axis(NamedTuple):
    """The values of one swept key, and the user's `labels` for them, if any."""

    values: list[Any]
    labels: list[str] | None = None


class OwnProblem(NamedTuple):
    """A `Problem` or a function that makes one, and the keys under "problem." that are set for it."""

    source: Any
    keys: dict[str, Any]


class Point(NamedTuple):
    """One cell of the grid, not yet built. With a `problem`, that of `config` is not used."""

    config: Config
    problem: OwnProblem | None


@dataclasses.dataclass
class SweepGrid:
    """
    Attributes:
        settings: all but the axes, with objects wrapped.
        base: the same, checked.
        points: the combinations of the axes' values, the last key fastest.
    """

    settings: Settings
    base: Config
    axes: dict[str, Axis]
    points: list[Point]
    fingerprinter: Fingerprinter

    @classmethod
    def of(cls, settings: Settings, problem: Any = None) -> "SweepGrid":
        if problem is not None:
            if not isinstance(settings.get("problem", {}), dict):
                raise InputError("The problem is given twice: as `problem`, and in the configuration.")
            settings = settings | {"problem": {"": problem} | settings.get("problem", {})}
        fingerprinter = Fingerprinter()
        settings = with_objects_wrapped(settings, fingerprinter)
        axes = _axes(settings.pop("sweep", {}))
        if "run.seeds" in axes:
            settings = with_value(settings, "run.seeds", axes.pop("run.seeds").values)
        base = _point(settings, {}, own_problem=_has_own_problem(axes)).config
        base = base.model_copy(update={"sweep": {key: axis.values for key, axis in axes.items()}})
        _check_size(axes, base.run.seeds)

        rest = {key: value for key, value in settings.items() if key not in ("tune", "cluster")}
        rest = with_value(rest, "run.seeds", [0])
        combinations = itertools.product(*(axis.values for axis in axes.values()))
        points = [_point(rest, dict(zip(axes, values, strict=True))) for values in combinations]
        return cls(settings, base, axes, points, fingerprinter)

    @property
    def seeds(self) -> list[int]:
        return self.base.run.seeds

    def describe(self, index: int) -> str:
        place = np.unravel_index(index, [len(axis.values) for axis in self.axes.values()])
        labels = self.labels()
        return ", ".join(f"{key} = {labels[key][i]}" for key, i in zip(self.axes, place, strict=True))

    def labels(self) -> dict[str, list[Any]]:
        """The coordinates of each axis."""
        return {key: axis.labels or _labels(axis.values) for key, axis in self.axes.items()}

    def record(self) -> dict[str, Any]:
        """The whole configuration as plain data, with what its objects are."""
        record = self.base.dump()
        given = self.settings.get("filter", {})
        if isinstance(given, Given):
            record["filter"] = given
        elif isinstance(levels := given.get("levels"), list) and "levels" in record["filter"]:
            pairs = zip(levels, record["filter"]["levels"], strict=True)
            record["filter"]["levels"] = [level if isinstance(level, Given) else table for level, table in pairs]
        for key, axis in self.axes.items():
            if axis.labels:
                record["sweep"][key] = dict(zip(axis.labels, axis.values, strict=True))
        return described(record, self.fingerprinter)


def _check_size(axes: dict[str, Axis], seeds: list[int]) -> None:
    if not axes and len(seeds) == 1:
        raise InputError('There is nothing to sweep. Add a table such as [sweep] "filter.inflation" = [1.05, 1.1].')
    counts = {key: len(axis.values) for key, axis in axes.items()} | {"seeds": len(seeds)}
    if (runs := math.prod(counts.values())) > MAX_RUNS:
        sizes = " × ".join(f"{count} {key}" for key, count in counts.items())
        raise InputError(f"The sweep has {runs:,} runs ({sizes}), and the limit is {MAX_RUNS:,}. Thin the grid.")


def _axes(table: Any, prefix: str = "") -> dict[str, Axis]:
    if not isinstance(table, dict):
        raise InputError('sweep must be a table of keys and lists, such as "filter.inflation" = [1.05, 1.1].')
    axes: dict[str, Axis] = {}
    for name, values in table.items():
        key = f"{prefix}{name}"
        if key.split(".")[0] in ("sweep", "tune", "state", "cluster"):
            raise InputError(f'sweep."{key}": only keys of problem, observations, filter and run can be swept.')
        if isinstance(values, dict) and _is_labelled(key, values):
            axes[key] = Axis(list(values.values()), list(map(str, values)))
        elif isinstance(values, dict) and values:
            axes |= _axes(values, f"{key}.")
        elif not isinstance(values, list) or not values:
            fault = "an empty list" if values in ([], {}) else "not a list"
            raise InputError(f'sweep."{key}" is {fault}. List the values to try.')
        elif len({json.dumps(float(x) if type(x) is int else x, default=str) for x in values}) < len(values):
            raise InputError(f'sweep."{key}" lists a value twice. Remove the repeat.')
        else:
            axes[key] = Axis(values)
    return axes


def _is_labelled(key: str, table: dict[Any, Any]) -> bool:
    """Whether `table` gives values of `key` by label, and is not a table of further keys."""
    values = list(table.values())
    if key == "filter.levels":
        return not any(str(name).partition(".")[0].isdigit() for name in table) and bool(values)
    if key == "filter" and values and all(isinstance(x, dict) and isinstance(x.get("kind"), str) for x in values):
        return True
    is_table_of_keys = tuple(word for word in key.split(".") if not word.isdigit()) in SECTIONS
    if is_table_of_keys:
        return any(isinstance(x, Given) and _is_whole(key, x.target) for x in values)
    if key.endswith(".parameters"):
        return False
    return key == "problem.error" or any(not isinstance(x, list | dict) for x in values)


def _is_whole(key: str, thing: Any) -> bool:
    return isinstance(thing, Filter | Level | Problem) or (key == "problem" and callable(thing))


def _labels(values: list[Any]) -> list[Any]:
    """The values themselves if they are all numbers or all text, and otherwise their JSON."""
    short = without_paths(_by_label(values))
    if len(set(map(str, short))) < len(short):
        short = _told_apart(values, short)
    types = {type(value) for value in short}
    if types <= {int, float} or types == {str}:
        return short
    return [json.dumps(value, default=str) for value in short]


def _by_label(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _by_label(entry) for key, entry in tree.items()}
    if isinstance(tree, list):
        return [_by_label(entry) for entry in tree]
    return label_of(tree.target) if isinstance(tree, Given) else tree


def _told_apart(values: list[Any], short: list[Any]) -> list[str]:
    """Files of one name by the folders in which their paths differ, and anything else by its number."""
    if all(isinstance(value, str) and os.path.isabs(value) for value in values):
        return [os.path.relpath(value, os.path.commonpath(values)) for value in values]
    return [f"{number}: {x if isinstance(x, str) else json.dumps(x)}" for number, x in enumerate(short)]


def _has_own_problem(axes: Mapping[str, Axis]) -> bool:
    return "problem" in axes and any(isinstance(value, Given) for value in axes["problem"].values)


def _point(settings: Settings, values: dict[str, Any], own_problem: bool = False) -> Point:
    """`own_problem` says that the cells get theirs from an axis, though none is among `values`."""
    settings, values = dict(settings), dict(values)
    problem = _take_own_problem(settings, values, own_problem)
    # Outer keys first, so that a swept list of levels does not wipe out a swept key inside it.
    for key in sorted(values, key=lambda key: key.count(".")):
        settings = with_value(settings, key, values[key])
    if "filter" in settings:
        settings["filter"] = _filter_table(settings["filter"], kind_is_swept="filter.kind" in values)
    return Point(validate(settings), problem)


def _take_own_problem(settings: Settings, values: dict[str, Any], own_problem: bool) -> OwnProblem | None:
    """If the problem is an object, remove all that concerns it from both arguments."""
    table = settings.get("problem", {})
    table = {"": table} if isinstance(table, Given) else table
    if not isinstance(table, dict):
        return None
    keys = flatten_keys(table)
    source = keys.pop("", None)
    source = values.get("problem", source)
    if not isinstance(source, Given) and not own_problem:
        return None
    if settings.get("observations") or any(key.startswith("observations") for key in values):
        raise InputError("With a `problem` of your own, the configuration cannot set or sweep [[observations]].")
    settings.pop("problem", None)
    values.pop("problem", None)
    for key in [key for key in values if key.startswith("problem.")]:
        keys[key.removeprefix("problem.")] = values.pop(key)
    return OwnProblem(source, keys)


def _filter_table(table: Any, kind_is_swept: bool) -> Any:
    """With its objects in the places where the schema takes "module:name"."""
    if isinstance(table, Given):
        if not isinstance(table.target, Filter):
            raise InputError(
                f"filter must be a filter, such as mf.EnKF(members=8), or a table, not {table.partition(':')[0]}."
            )
        return {"kind": table, "members": table.target.members}
    if not isinstance(table, dict):
        return table
    if kind_is_swept:  # Kinds are compared with whichever of the given options each one has.
        kind = table["kind"]
        table = {name: x for name, x in table.items() if _has_option(kind, name)}
    if isinstance(table.get("levels"), list):
        table = table | {"levels": [_level_table(level) for level in table["levels"]]}
    return table


def _has_option(kind: Any, name: str) -> bool:
    if name not in FilterConfig.only_for:
        return True
    if isinstance(kind, Given) and dataclasses.is_dataclass(kind.target):
        return name in {field.name for field in dataclasses.fields(kind.target)}
    return kind in FilterConfig.only_for[name]


def _level_table(level: Any) -> Any:
    if not isinstance(level, Given):
        return level
    if not isinstance(level.target, Level):
        raise InputError(f"filter.levels must hold tables and Level objects, not {level.partition(':')[0]}.")
    inflation = Given(level.target.inflation, level.fingerprinter)
    own = {"members": level.target.members, "inflation": inflation, "beside": level.target.beside}
    return {"kind": "custom", "factory": level} | own


def config_name(config: Config) -> str:
    """The same for the same keys and files, whichever sweep they are part of."""
    settings = config.dump()
    settings["run"] = {name: settings["run"][name] for name in ("precision", "ranks")}
    keys = without_folders({name: settings[name] for name in (*EXPERIMENT, "run") if name in settings})
    # Defaults are left out, so that a key added by a later release does not rename stored runs.
    chosen = {key: value for key, value in keys.items() if value != _defaults().get(key)}
    return digest(json.dumps([chosen, input_digests(config)], sort_keys=True))


@functools.cache
def _defaults() -> dict[str, Any]:
    return without_folders(Config().dump())
