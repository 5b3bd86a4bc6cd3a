"""Building the cells of a sweep, and naming each by its content."""

import inspect
import json
import logging
from typing import Any

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.core.fingerprints import Fingerprint
from jaxmfenkf.experiments.batches import Cell
from jaxmfenkf.experiments.keys import with_key
from jaxmfenkf.filters.specialization import sized
from jaxmfenkf.io.config import code_references, flatten_keys
from jaxmfenkf.io.objects import Given, described, label_of, name_of, targets_of
from jaxmfenkf.problem import Problem
from jaxmfenkf.workflows.build import Builder
from jaxmfenkf.workflows.factories import load_reference
from jaxmfenkf.workflows.grid import OwnProblem, Point, SweepGrid, config_name

logger = logging.getLogger("jaxmfenkf")

_CHANGEABLE = ["parameters", "error", "error_scale", "model_noise", "spinup", "interval", "slots", "precision"]
_CHANGEABLE += ["model", "observations", "initial", "snapshots", "truth", "inputs"]


class Cells:
    """Each problem and each level is built once, and only when it is needed.

    Attributes:
        sources: the digest of each problem that the user gave or made, before any swept key was changed in it.
        unknown: why the content of some cell cannot be known, if so.
    """

    def __init__(self, grid: SweepGrid):
        self.grid = grid
        self.builder = Builder()
        self.made: dict[str, Problem] = {}
        self.sources: dict[str, str] = {}
        self.unknown: str | None = None

    def check(self, point: Point) -> None:
        self.builder.check(point.config, self.own_problem(point))

    def build(self, point: Point) -> Cell:
        filter, problem = self.builder.cell(point.config, self.own_problem(point))
        # Inside a batch the observations are abstract, and it is too late to find which are within reach.
        return sized(filter, problem.model, problem.observations), problem  # type: ignore[arg-type]

    def name(self, point: Point) -> str:
        """The name of its keys and files, and then that of whatever the user's code makes of them."""
        settings = point.config.dump()
        for given in flatten_keys(settings).values():
            if isinstance(given, Given):
                self._known(given.target)
        references = code_references(settings)
        content = [load_reference(text) for key, text in references.items() if _names_a_stage(key)]
        if point.problem is not None or any(not key.startswith("filter.") for key in references):
            content.append(self.builder.problem(point.config, self.own_problem(point)))
        if any(key.endswith(".factory") for key in references):
            levels = zip(self.build(point)[0].hierarchy, point.config.filter.levels, strict=True)
            content += [level for level, table in levels if table.kind == "custom"]
        if not content:
            return config_name(point.config)
        return f"{config_name(point.config)}+{name_of(self._known(content))}"

    def _known(self, thing: Any) -> Fingerprint:
        content = self.grid.fingerprinter(thing)
        self.unknown = self.unknown or content.unknown
        return content

    def own_problem(self, point: Point) -> Problem | None:
        if point.problem is None:
            return None
        keywords, changes = _sorted_keys(point.problem)
        if "run.precision" in self.grid.axes:
            changes["precision"] = point.config.run.precision
        source = point.problem.source
        first, whole = (json.dumps([source, keywords, more], default=str) for more in ({}, changes))
        if first not in self.made:
            self.made[first] = _problem_from(source.target, targets_of(keywords))
            if "problem" not in self.grid.axes:
                self.sources[self._source_name(keywords)] = self.grid.fingerprinter(self.made[first]).digest
        if whole not in self.made:
            problem = self.made[first]
            for key in sorted(changes, key=lambda key: (key == "error_scale", key.count("."))):
                problem = with_key(problem, key.split("."), targets_of(changes[key]), f"problem.{key}")
            self.made[whole] = problem
        return self.made[whole]

    def _source_name(self, keywords: dict[str, Any]) -> str:
        swept = {name: x for name, x in sorted(keywords.items()) if f"problem.{name}" in self.grid.axes}
        words = [f"{name} = {described(value, self.grid.fingerprinter)}" for name, value in swept.items()]
        return f"your problem with {', '.join(words)}" if words else "your problem"

    def problem_record(self) -> dict[str, Any]:
        """What stands for the user's own problem in a configuration."""
        own = self.grid.points[0].problem
        if own is None or "problem" in self.grid.axes:
            return {"model": "swept"}
        fixed = {key: x for key, x in own.keys.items() if f"problem.{key}" not in self.grid.axes}
        fixed = described(fixed, self.grid.fingerprinter)
        problem = own.source.target
        if not isinstance(problem, Problem):
            return {"model": f"{label_of(problem)}()"} | fixed
        return {"model": repr(problem.model), "cycles": problem.cycles, "spinup": problem.spinup} | fixed


def _names_a_stage(key: str) -> bool:
    return key.startswith("filter.") and not key.endswith(".factory")


def _sorted_keys(own: OwnProblem) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of the function that makes the problem, and the keys to change in the problem."""
    source = own.source.target if isinstance(own.source, Given) else own.source
    if not isinstance(source, Problem) and not callable(source):
        raise InputError(f"problem must be a Problem, or a function that makes one, not {type(source).__name__}.")
    arguments = [] if isinstance(source, Problem) else list(inspect.signature(source).parameters.values())
    names = [argument.name for argument in arguments if argument.kind != argument.VAR_KEYWORD]
    takes_any = len(names) < len(arguments)

    keywords, changes = {}, {}
    for key, value in own.keys.items():
        if key in names or (takes_any and "." not in key):
            keywords[key] = value
        elif key.partition(".")[0] in _CHANGEABLE:
            changes[key] = value
        elif isinstance(source, Problem):
            raise InputError(
                f"problem.{key} cannot be changed in a Problem. {suggest(key, _CHANGEABLE, 'problem.')} "
                f"Or give `problem` as a function that takes {key} and makes one."
            )
        else:
            raise InputError(
                f"problem.{key}: {label_of(source)} has no such argument. {suggest(key, [*names, *_CHANGEABLE])}"
            )
    for argument in arguments:
        is_named = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        if is_named and argument.default is argument.empty and argument.name not in keywords:
            raise InputError(f'{label_of(source)} needs {argument.name}. Set or sweep "problem.{argument.name}".')
    return keywords, changes


def _problem_from(source: Any, keywords: dict[str, Any]) -> Problem:
    problem = source if isinstance(source, Problem) else source(**keywords)
    if not isinstance(problem, Problem):
        raise InputError(f"{label_of(source)} must return a Problem, not {type(problem).__name__}.")
    if problem.observations is None:
        raise InputError("The problem has no observations, so there is nothing to score.")
    return problem
