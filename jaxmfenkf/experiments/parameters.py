"""The numbers that can be tuned, by dotted key, and the coordinates in which they are stepped."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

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

    def get(self, cell: Any) -> Any:
        return _follow(self.route, cell)

    def value(self, coordinate: Any, library: Any = jnp) -> Any:
        return self.origin + self.unit * library.exp(coordinate)

    def coordinate(self, value: float) -> float:
        return float(np.log((value - self.origin) / self.unit))

    @property
    def bounds(self) -> list[float]:
        return sorted([self.coordinate(self.low), self.coordinate(self.high)])


def _follow(route: tuple[str | int, ...], node: Any) -> Any:
    for step in route:
        node = node[step] if isinstance(node, tuple | dict) else getattr(node, str(step))  # type: ignore[index]
    return node


def _routes(filter: Filter, problem: Problem) -> dict[str, tuple[str | int, ...]]:
    routes: dict[str, tuple[str | int, ...]] = {
        f"filter.{name}": (0, name) for name, value in vars(filter).items() if eqx.is_array(value)
    }
    routes.pop("filter.outlier_threshold", None)
    if filter.perturbation_rule[0] == "total":
        routes.pop("filter.noise_scale", None)
    routes |= {f"filter.levels.{i}.inflation": (0, "levels", i, "inflation") for i in range(len(filter.hierarchy))}
    if problem.model_noise is not None and problem.model_noise.ndim == 0:
        routes["problem.model_noise"] = (1, "model_noise")
    model, route = problem.model, (1, "model")
    while isinstance(model, Wrapper):
        model, route = model.model, (*route, "model")  # type: ignore[assignment]
    fixed = [name for name in scalar_parameters(model) if name not in getattr(problem.model, "names", ())]
    inside = ("parameters",) if hasattr(model, "parameters") else ()
    return routes | {f"problem.parameters.{name}": (*route, *inside, name) for name in fixed}


def find_parameter(name: str, filter: Filter, problem: Problem) -> Parameter:
    routes, last = _routes(filter, problem), name.rpartition(".")[2]
    if name not in routes:
        if name.startswith("filter.") and getattr(filter, last, 0) is None and last != "outlier_threshold":
            raise InputError(f"{name} is switched off, so it cannot be tuned. Give it a starting value.")
        if last != "inflation" and (hasattr(filter, last) or last in ("rank", "coarsen", "cycles", "kind")):
            raise InputError(f"{name} is not differentiable here. Sweep it, or tune one of: {', '.join(routes)}.")
        raise InputError(f"{name} is not a parameter that can be tuned. {suggest(name, routes)}")
    initial = float(_follow(routes[name], (filter, problem)))
    if name.startswith("filter.") and last in _RANGES:
        origin, low, high = _RANGES[last]
        origin = min(origin, initial - 0.03)
        return Parameter(name, routes[name], origin, 1.0, min(low, initial), max(high, initial), initial)
    if initial == 0:
        raise InputError(f"{name} starts at 0, and is tuned by relative steps. Start from a small value instead.")
    return Parameter(name, routes[name], 0.0, float(np.sign(initial)), initial / 100, initial * 100, initial)
