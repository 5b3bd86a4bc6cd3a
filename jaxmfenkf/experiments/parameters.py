"""The numbers that can be tuned, and the coordinates in which they are stepped."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.keys import Route, check_not_estimated, follow, parts_of, route_of
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.problem import Problem

Cell = tuple[Filter, Problem]
Coordinates = Float[np.ndarray | Array, " size"]

ERROR_KEYS = ("problem.error", "problem.error_scale")


class _Range(NamedTuple):
    """Steps are relative to the distance from `origin`."""

    origin: float
    low: float
    high: float


_RANGES = {
    "inflation": _Range(origin=0.97, low=1.0, high=3.0),
    "displacement": _Range(origin=-1.0, low=0.0, high=4.0),
    "pace": _Range(origin=0.0, low=0.5, high=2.0),
    "rerun": _Range(origin=-0.5, low=0.0, high=1.0),
    "gain_weight": _Range(origin=-0.5, low=0.02, high=1.0),
    "relaxation": _Range(origin=-0.5, low=0.0, high=1.0),
    "inflation_cap": _Range(origin=-0.5, low=0.0, high=1.0),
}
_WIDEST = 100  # times larger or smaller than at the start


@dataclasses.dataclass(frozen=True)
class Parameter(abc.ABC):
    """
    Attributes:
        name: its dotted key.
        route: to its value, from the pair of the filter and the problem.
        size: how many coordinates it has.
    """

    name: str
    route: Route
    size: int

    def get(self, cell: Cell) -> PyTree:
        return follow(cell, self.route)

    @abc.abstractmethod
    def start(self, cell: Cell) -> Float[np.ndarray, " size"]:
        """The coordinates of its value in `cell`."""

    @abc.abstractmethod
    def value(self, coordinates: Coordinates, cell: Cell) -> PyTree: ...

    @property
    @abc.abstractmethod
    def bounds(self) -> list[float]:
        """On each coordinate."""

    def number(self, coordinates: Float[np.ndarray, " size"]) -> float | None:
        """What a configuration would say of it, if that is one number."""
        return None


@dataclasses.dataclass(frozen=True)
class Number(Parameter):
    """Its value is origin + unit·exp(coordinate), so that equal steps are equal relative changes."""

    origin: float
    unit: float
    low: float
    high: float

    def start(self, cell: Cell) -> Float[np.ndarray, " size"]:
        return np.array([self._coordinate(float(self.get(cell)))])

    def value(self, coordinates: Coordinates, cell: Cell) -> PyTree:
        if isinstance(coordinates, np.ndarray):
            number = self.number(coordinates)
            return number if type(self.get(cell)) is float else np.asarray(number)
        return self.origin + self.unit * jnp.exp(coordinates[0])

    def number(self, coordinates: Float[np.ndarray, " size"]) -> float:
        return _rounded(self.origin + self.unit * np.exp(coordinates[0]))

    def _coordinate(self, value: float) -> float:
        return float(np.log((value - self.origin) / self.unit))

    @property
    def bounds(self) -> list[float]:
        return sorted([self._coordinate(self.low), self._coordinate(self.high)])


@dataclasses.dataclass(frozen=True)
class Factors(Parameter):
    """Factors on standard deviations: one for each, or one for all. They are stepped in their logarithms.

    Attributes:
        power: 2 for a covariance.
    """

    power: int = 1

    def start(self, cell: Cell) -> Float[np.ndarray, " size"]:
        return np.zeros(self.size)

    def value(self, coordinates: Coordinates, cell: Cell) -> PyTree:
        first = self.get(cell)
        logarithms = coordinates.reshape(first.shape if self.size > 1 else ())
        xp = np if isinstance(coordinates, np.ndarray) else jnp
        return xp.asarray(first * xp.exp(self.power * logarithms), first.dtype)

    def number(self, coordinates: Float[np.ndarray, " size"]) -> float | None:
        return _rounded(np.exp(coordinates[0])) if self.name == "problem.error_scale" else None

    @property
    def bounds(self) -> list[float]:
        return [-np.log(_WIDEST), np.log(_WIDEST)]


@dataclasses.dataclass(frozen=True)
class Weights(Parameter):
    """All the arrays of a pytree, such as a network. They are stepped as they are, a tenth as far as other numbers."""

    def start(self, cell: Cell) -> Float[np.ndarray, " size"]:
        return 10 * np.asarray(ravel_pytree(eqx.filter(self.get(cell), eqx.is_inexact_array))[0], float)

    def value(self, coordinates: Coordinates, cell: Cell) -> PyTree:
        arrays, rest = eqx.partition(self.get(cell), eqx.is_inexact_array)
        flat, unravel = ravel_pytree(arrays)
        return eqx.combine(unravel(jnp.asarray(coordinates / 10, flat.dtype)), rest)

    @property
    def bounds(self) -> list[float]:
        return [-np.inf, np.inf]


def _rounded(number: float) -> float:
    return float(f"{number:.6g}")


def _size(value: PyTree) -> int:
    return sum(x.size for x in jax.tree.leaves(value) if eqx.is_inexact_array(x))


def inflations_of(filter: Filter) -> list[str]:
    """The keys of every ensemble's inflation."""
    given = {"filter.inflation": filter.inflation}
    for index, level in enumerate(filter.hierarchy):
        given[f"filter.levels.{index}.inflation"] = level.inflation
    keys = []
    for key, inflation in given.items():
        if isinstance(inflation, dict):
            keys += [f"{key}.{field}" for field in inflation]
        elif _size(inflation):
            keys.append(key)
    return keys


def find_parameter(name: str, filter: Filter, problem: Problem) -> Parameter:
    root, *words = name.split(".")
    if root not in ("filter", "problem") or not words:
        raise InputError(f'{name} is not a parameter that can be tuned. A key starts with "filter." or "problem.".')
    if name in ERROR_KEYS:
        return _error(name, problem)
    if root == "problem":
        check_not_estimated(problem, words)
    cell = (filter, problem)
    index = ["filter", "problem"].index(root)
    route = (index, *route_of(cell[index], words, name))
    value = follow(cell, route)
    _check_differentiable(name, follow(cell, route[:-1]), route[-1], filter)

    if name == "problem.model_noise" and value.ndim:
        return Factors(name, route, value.size if value.shape == problem.model.shape else 1)
    if type(value) is float or (eqx.is_array(value) and value.ndim == 0):
        if name in inflations_of(filter):
            return _number(name, route, float(value), _RANGES["inflation"])
        if words[0] == "levels" and words[2:] in (["displacement"], ["pace"]):
            return _number(name, route, float(value), _RANGES[words[2]])
        is_option = route == (0, words[0])
        return _number(name, route, float(value), _RANGES.get(words[0]) if is_option else None)
    return Weights(name, route, _size(value))


def _error(name: str, problem: Problem) -> Parameter:
    observations = problem.observations
    if observations is None:
        raise InputError(f"{name} cannot be tuned in a problem with no observations.")
    if observations.covariance is not None:
        return Factors(name, (1, "observations", "covariance"), 1, power=2)
    route = (1, "observations", "error")
    error = observations.error
    assert error is not None
    if name == "problem.error_scale" or error.ndim == 2:
        return Factors(name, route, 1)
    if error.ndim == 1:
        return Factors(name, route, error.size)
    return _number(name, route, float(error))


def _check_differentiable(name: str, owner: PyTree, step: str | int, filter: Filter) -> None:
    value = parts_of(owner)[step]
    if name == "filter.outlier_threshold":
        raise InputError(f"{name} is not differentiable: it only decides which values are used. Sweep it.")
    if name == "filter.noise_scale" and filter.perturbation_rule[0] == "total":
        raise InputError(f'{name} applies only with noise="control".')
    if dataclasses.is_dataclass(owner):
        (field,) = (field for field in dataclasses.fields(owner) if field.name == step)
        if field.metadata.get("static"):
            raise InputError(f"{name} is not differentiable: it is a static field, which is compiled in. Sweep it.")
    if value is None:
        raise InputError(f"{name} is switched off, so it cannot be tuned. Give it a starting value.")
    if type(value) is not float and not _size(value):
        advice = f"Write it as {value}.0, or sweep it." if type(value) is int else "Sweep it."
        raise InputError(f"{name} is not differentiable: it holds no floating-point number. {advice}")


def _number(name: str, route: Route, initial: float, known: _Range | None = None) -> Number:
    """With no `known` range, it keeps its sign and is stepped in its logarithm."""
    if known is not None:
        origin = min(known.origin, initial - 0.03)
        return Number(name, route, 1, origin, unit=1.0, low=min(known.low, initial), high=max(known.high, initial))
    if initial == 0:
        raise InputError(f"{name} starts at 0, and is tuned by relative steps. Start from a small value instead.")
    return Number(name, route, 1, 0.0, unit=float(np.sign(initial)), low=initial / _WIDEST, high=initial * _WIDEST)
