"""The numbers that can be tuned, by dotted key, and the coordinates in which they are stepped."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.models.base import Wrapper, scalar_parameters
from jaxmfenkf.problem import Problem

# name: the value that steps are relative to, and the valid range
_RANGES = {"inflation": (0.97, 1.0, 3.0), "gain_weight": (-0.5, 0.02, 1.0), "relaxation": (-0.5, 0.0, 1.0)}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """Its value is origin + unit·exp(coordinate), so that equal steps are equal relative changes."""

    name: str
    route: tuple[str | int, ...]
    origin: float
    unit: float
    low: float
    high: float
    initial: float = dataclasses.field(compare=False)
    size: int = 1

    def get(self, cell: Any) -> Any:
        return _follow(self.route, cell)

    def value(self, coordinates: Any, cell: Any) -> Any:
        return self.origin + self.unit * (np if isinstance(coordinates, np.ndarray) else jnp).exp(coordinates[0])

    def start(self, cell: Any) -> Float[np.ndarray, " size"]:
        return np.array([self.coordinate(self.initial)])

    def coordinate(self, value: float) -> float:
        return float(np.log((value - self.origin) / self.unit))

    @property
    def bounds(self) -> list[float]:
        return sorted([self.coordinate(self.low), self.coordinate(self.high)])


@dataclasses.dataclass(frozen=True)
class Weights:
    """All the arrays of a stage, such as a network. They are stepped as they are, a tenth as far as other numbers."""

    name: str
    route: tuple[str | int, ...]
    size: int
    bounds: ClassVar[list[float]] = [-np.inf, np.inf]

    def get(self, cell: Any) -> Any:
        return _follow(self.route, cell)

    def value(self, coordinates: Any, cell: Any) -> Any:
        arrays, rest = eqx.partition(self.get(cell), eqx.is_inexact_array)
        flat, unravel = ravel_pytree(arrays)
        return eqx.combine(unravel(jnp.asarray(coordinates / 10, flat.dtype)), rest)

    def start(self, cell: Any) -> Float[np.ndarray, " size"]:
        return 10 * np.asarray(ravel_pytree(eqx.filter(self.get(cell), eqx.is_inexact_array))[0], float)


def _size(value: Any) -> int:
    return sum(x.size for x in jax.tree.leaves(value) if eqx.is_inexact_array(x))


def _follow(route: tuple[str | int, ...], node: Any) -> Any:
    for step in route:
        node = node[step] if isinstance(node, tuple | dict) else getattr(node, str(step))  # type: ignore[index]
    return node


def _routes(filter: Filter, problem: Problem) -> dict[str, tuple[str | int, ...]]:
    routes: dict[str, tuple[str | int, ...]] = {
        f"filter.{name}": (0, name) for name, value in vars(filter).items() if name != "levels" and _size(value)
    }
    routes.pop("filter.outlier_threshold", None)
    if filter.perturbation_rule[0] == "total":
        routes.pop("filter.noise_scale", None)
    routes |= {f"filter.levels.{i}.inflation": (0, "levels", i, "inflation") for i in range(len(filter.hierarchy))}
    for name, route in list(routes.items()):
        if not _size(value := _follow(route, (filter,))) or isinstance(value, dict):
            del routes[name]
            routes |= {f"{name}.{field}": (*route, field) for field in value} if isinstance(value, dict) else {}
    if problem.model_noise is not None and problem.model_noise.ndim == 0:
        routes["problem.model_noise"] = (1, "model_noise")
    model, route = problem.model, (1, "model")
    while isinstance(model, Wrapper):
        model, route = model.model, (*route, "model")  # type: ignore[assignment]
    fixed = [name for name in scalar_parameters(model) if name not in getattr(problem.model, "names", ())]
    inside = ("parameters",) if hasattr(model, "parameters") else ()
    return routes | {f"problem.parameters.{name}": (*route, *inside, name) for name in fixed}


def inflations_of(filter: Filter, problem: Problem) -> list[str]:
    return [name for name in _routes(filter, problem) if "inflation" in name.split(".")]


def find_parameter(name: str, filter: Filter, problem: Problem) -> Parameter | Weights:
    routes, last = _routes(filter, problem), name.rpartition(".")[2]
    if name not in routes:
        if name.startswith("filter.") and getattr(filter, last, 0) is None and last != "outlier_threshold":
            raise InputError(f"{name} is switched off, so it cannot be tuned. Give it a starting value.")
        if last != "inflation" and (hasattr(filter, last) or last in ("rank", "coarsen", "cycles", "kind")):
            raise InputError(f"{name} is not differentiable here. Sweep it, or tune one of: {', '.join(routes)}.")
        raise InputError(f"{name} is not a parameter that can be tuned. {suggest(name, routes)}")
    value = _follow(routes[name], (filter, problem))
    if not eqx.is_array(value) or value.ndim:
        return Weights(name, routes[name], _size(value))
    initial = float(value)
    last = "inflation" if "inflation" in name.split(".") else last
    if name.startswith("filter.") and last in _RANGES:
        origin, low, high = _RANGES[last]
        origin = min(origin, initial - 0.03)
        return Parameter(name, routes[name], origin, 1.0, min(low, initial), max(high, initial), initial)
    if initial == 0:
        raise InputError(f"{name} starts at 0, and is tuned by relative steps. Start from a small value instead.")
    return Parameter(name, routes[name], 0.0, float(np.sign(initial)), initial / 100, initial * 100, initial)
