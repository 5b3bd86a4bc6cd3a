"""Multifidelity ensemble Kalman filters in JAX."""

import importlib
from typing import Any

from jaxmfenkf.version import __version__

# Names are imported on first use, so that the command line starts quickly and can set JAX up first.
_MODULES = {
    "control_variates": "control_variates",
    "diagnostics": "diagnostics",
    "integrators": "integrators",
    "models": "models",
    "plots": "plots",
    "presets": "experiments.presets",
}
_NAMES = {
    "InputError": "core.errors",
    "jit": "core.compilation",
    "Fields": "geometry.fields",
    "Grid": "geometry.grid",
    "Mesh": "geometry.mesh",
    "Level": "levels.level",
    "grid_level": "levels.grid",
    "pod": "levels.pod",
    "pod_level": "levels.pod",
    "learned_level": "levels.learned",
    "Observation": "observations.records",
    "Observations": "observations.records",
    "Problem": "problem",
    "estimate_parameters": "problem",
    "EnKF": "filters.kinds",
    "MFEnKF": "filters.kinds",
    "AnchoredEnKF": "filters.anchored",
    "MLEnKF": "filters.kinds",
    "ShrinkageEnKF": "filters.kinds",
    "Result": "results",
    "assimilate": "assimilation",
    "assimilate_in_chunks": "assimilation",
    "observe": "experiments.twin",
    "trajectory": "experiments.twin",
    "tune": "experiments.tuning",
    "plan": "experiments.planning.planner",
    "load_level": "io.levels",
    "save_level": "io.levels",
    "read_observations": "io.observations.single",
    "read_states": "io.states",
    "to_dataset": "io.results",
    "build": "workflows.build",
    "sweep": "workflows.sweep",
}
__all__ = ["__version__", *_MODULES, *_NAMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _NAMES:
        return getattr(importlib.import_module(f"{__name__}.{_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
