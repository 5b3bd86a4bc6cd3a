"""Dotted keys, such as "filter.levels.0.inflation", into a filter and a problem. `sweep` and `tune` share them."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxmfenkf.core.errors import InputError, check_range, suggest
from jaxmfenkf.core.numerics import as_leaf, replace
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.levels.level import Level
from jaxmfenkf.models.base import Model, Wrapper, as_parameter
from jaxmfenkf.observations.records import Observations
from jaxmfenkf.problem import Problem

T = TypeVar("T")
# The attributes, keys and indices that lead from an object to one of its parts.
Route = tuple[str | int, ...]


def parts_of(owner: PyTree) -> dict[str | int, PyTree]:
    """What the next word of a key may name."""
    if isinstance(owner, Mapping):
        return dict(owner)
    if hasattr(owner, "_asdict"):
        return owner._asdict()
    if isinstance(owner, list | tuple):
        return dict(enumerate(owner))
    if dataclasses.is_dataclass(owner):
        names = [field.name for field in dataclasses.fields(owner) if not field.name.startswith("_")]
        return {name: getattr(owner, name) for name in names}
    return {}


def follow(owner: PyTree, route: Route) -> PyTree:
    for step in route:
        owner = parts_of(owner)[step]
    return owner


def route_of(owner: PyTree, words: Sequence[str], key: str) -> Route:
    """The route that the last `words` of the dotted `key` name, from `owner`."""
    if not words:
        return ()
    shortcuts = _shortcuts(owner)
    steps = {str(step): (step,) for step in parts_of(owner)} | shortcuts
    word, *rest = words
    if word not in steps:
        prefix = ".".join(key.split(".")[: -len(words)])
        if not steps:
            raise InputError(f"{key}: {prefix} is a single value, with no keys inside it.")
        raise InputError(f"{key} is not a key of this {type(owner).__name__}. {suggest(word, steps, f'{prefix}.')}")
    return (*steps[word], *route_of(follow(owner, steps[word]), rest, key))


def _shortcuts(owner: PyTree) -> dict[str, Route]:
    """The words that a configuration has for parts that lie deeper, or less deep."""
    if isinstance(owner, Filter) and not hasattr(owner, "parameters"):
        return {"parameters": ()}
    if not isinstance(owner, Problem | Level):
        return {}
    model: Model = owner.model
    route: Route = ("model",)
    while isinstance(model, Wrapper):
        model = model.model
        route += ("model",)
    if hasattr(model, "parameters"):
        route += ("parameters",)
    if isinstance(owner, Level):
        return {"parameters": route}
    return {"parameters": route, "error": ("observations", "error")}


def with_key(owner: T, words: Sequence[str], value: PyTree, key: str) -> T:
    """A checked copy of `owner` with another value at the last `words` of the dotted `key`."""
    try:
        if isinstance(owner, Problem) and list(words) == ["error_scale"]:
            check_range("error_scale", value, 0)
            return with_scaled_errors(owner, value)  # type: ignore[return-value]
        if isinstance(owner, Problem):
            check_not_estimated(owner, words)
        return _with_part(owner, route_of(owner, words, key), value)
    except InputError as error:
        raise InputError(f"{key}: {error}".replace(f"{key}: {key}", key)) from None


def check_not_estimated(problem: Problem, words: Sequence[str]) -> None:
    if words[0] == "parameters" and words[-1] in getattr(problem.model, "names", ()):
        raise InputError(f"The filter estimates {words[-1]}, so the model's own value of it is never used.")


def with_scaled_errors(problem: Problem, factor: float) -> Problem:
    """The filter takes every observation's error to be `factor` times what it was. The values stay."""
    observations = problem.observed
    if observations.error is not None:
        return replace(problem, observations=replace(observations, error=as_leaf(factor * observations.error)))
    assert observations.covariance is not None
    return replace(problem, observations=replace(observations, covariance=factor**2 * observations.covariance))


def _with_part(owner: PyTree, route: Route, value: PyTree) -> PyTree:
    if not route:
        return value
    step = route[0]
    old = parts_of(owner)[step]
    new = _with_part(old, route[1:], value)
    if len(route) == 1 and not isinstance(owner, Filter | Level | Problem | Observations):
        new = _like(old, new, str(step))

    if isinstance(owner, Mapping):
        return {**owner, step: new}
    if hasattr(owner, "_replace"):
        return owner._replace(**{str(step): new})
    if isinstance(owner, list | tuple):
        return type(owner)(new if index == step else part for index, part in enumerate(owner))
    if isinstance(owner, Observations) and step == "error":
        return owner.with_error(new)
    if isinstance(owner, Level | Problem):
        return owner.replace(**{str(step): new})
    if isinstance(owner, Filter):
        new = _like(old, new, str(step))
    return _with_field(owner, str(step), new)


def _like(old: PyTree, new: PyTree, name: str) -> PyTree:
    """A number that takes the place of an array is an array, so that it recompiles nothing."""
    if eqx.is_inexact_array(old) and isinstance(new, int | float | list | np.ndarray) and not isinstance(new, bool):
        return as_parameter(new, name)
    if type(old) is float and type(new) is int:
        return float(new)
    return new


def _with_field(record: PyTree, name: str, value: PyTree) -> PyTree:
    """Made anew by its constructor, so that whatever that checks or derives holds for the new value too."""
    arguments = inspect.signature(type(record).__init__).parameters
    fields = {field.name: field for field in dataclasses.fields(record)}
    if all(own in arguments for own, field in fields.items() if field.init):
        return dataclasses.replace(record, **{name: value})
    # A constructor of its own takes other arguments than the fields, as a network's does.
    convert = fields[name].metadata.get("converter", lambda same: same)
    changed = replace(record, **{name: convert(value)})
    for kind in type(changed).__mro__:
        if "__check_init__" in vars(kind):
            vars(kind)["__check_init__"].__get__(changed, kind)()
    return changed
