"""The promises to users: public names, stored formats, and the shape of the package."""

import ast
import dataclasses
import doctest
import graphlib
import importlib
import inspect
import operator
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import ROOT

import jaxmfenkf as mf

PUBLIC = {
    "": """AnchoredEnKF Filter FilterState StepInfo EnOI LevelEnKF IEnKS verify emulator_level invert jit plan stages
        EnKF Fields Grid InputError Level MFEnKF MLEnKF Mesh Observation Observations Problem Result ShrinkageEnKF
        __version__ assimilate assimilate_in_chunks build control_variates diagnostics estimate_parameters grid_level
        integrators learned_level load_level models observe plots pod pod_level presets read_observations read_states
        save_level sweep to_dataset trajectory tune""",
    "models": "Augmented DAY Model NumPyModel ODE ProgramModel QG Quadratic SQG Sharded StepModel lorenz63 lorenz96",
    "stages": """Analysis AnalysisContext RankHistogram Serial
        ByField Context Correlation Deterministic GaspariCohn Gaussian Inflation Log Logit Multiplicative
        Perturbed PriorPerturbations PriorSpread SquareRoot Taper Transform Update""",
    "integrators": "ARK4 RK4",
    "presets": "double_gyre lorenz63 lorenz96 sakov_oke sqg",
    "diagnostics": """break_even_cost crps effective_members kl_from_uniform multifidelity_cost rank_histogram rmse
        spread""",
    "control_variates": "ensemble_gain optimal_gain telescopic_moments total_moments total_variate",
    "plots": "animate plot_file plot_plan plot_result plot_skill plot_sweep plot_tuning",
}
LAYERS = """version core programs geometry stages integrators models levels observations problem control_variates
    analysis filters diagnostics results scoring assimilation inversion experiments io plots workflows cli __main__"""


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these_and_are_documented(name):
    module, reference = getattr(mf, name) if name else mf, (ROOT / "docs/api.md").read_text()
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    for public in module.__all__:
        if callable(thing := getattr(module, public)):
            assert thing.__doc__ and f"::: {'.'.join(filter(None, ['jaxmfenkf', name, public]))}\n" in reference
        else:
            assert f"{public}`" in reference


def public_callables():
    """Those of the API reference, with the methods that it lists."""
    reference = (ROOT / "docs/api.md").read_text()
    for name, members in re.findall(r"::: jaxmfenkf\.(\S+)\n(?:\s+options:\n\s+members: \[(.*)\])?", reference):
        thing = operator.attrgetter(name)(mf)
        yield name, thing
        for member in filter(None, members.split(", ")):
            if inspect.isroutine(method := getattr(thing, member, None)):
                yield f"{name}.{member}", method


def test_every_public_argument_is_documented():
    missing = []
    for name, thing in public_callables():
        if inspect.isclass(thing) and (issubclass(thing, Exception) or inspect.isabstract(thing)):
            continue
        text = inspect.getdoc(thing) or ""
        if inspect.isclass(thing) and issubclass(thing, mf.Filter):
            text += mf.EnKF.__doc__ if thing is mf.Filter else ""
        entries = re.findall(r"^\s*([\w*, ]+):", text, re.M) + re.findall(r"`(\w+)`", text)
        described = set(re.findall(r"\w+", " ".join(entries))) | {"self"}
        arguments = [x for x in inspect.signature(thing).parameters if not x.startswith("_")]
        missing += [f"{name}({argument})" for argument in arguments if argument not in described]
    assert missing == []


def examples():
    package = Path(mf.__file__).parent
    paths = [path for path in sorted(package.rglob("*.py")) if ">>> " in path.read_text()]
    slow = {"planner", "emulation", "tuning", "iterative", "verification", "sweep"}
    for path in paths:
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        yield pytest.param(name, marks=[pytest.mark.slow] if path.stem in slow else [])


@pytest.mark.manual
@pytest.mark.parametrize("name", list(examples()))
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    assert "+SKIP" not in inspect.getsource(module)
    outcome = doctest.testmod(module, globs={"mf": mf, "jax": jax, "np": np})
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("kind", [mf.EnKF, mf.MFEnKF, mf.MLEnKF, mf.ShrinkageEnKF])
def test_help_on_a_filter_explains_each_option_and_its_repr_shows_those_that_are_set(kind):
    assert [field.name for field in dataclasses.fields(kind) if field.init and field.name not in kind.__doc__] == []
    assert repr(kind(members=5, localization=3)) == f"{kind.__name__}(members=5, localization=3.0)"


def module_imports():
    """Every module of the package, with those that it imports anywhere: in functions and for type checking too."""
    package = Path(mf.__file__).parent
    paths = set(package.rglob("*.py")) - {package / "__init__.py", *package.glob("_examples/**/*.py")}
    names = {
        path: ".".join(path.relative_to(package).with_suffix("").parts).removesuffix(".__init__") for path in paths
    }
    graph = {name: set() for name in names.values()}
    for path, name in names.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                found = [(f"{node.module}.{alias.name}", node.module) for alias in node.names]
            else:
                found = [(alias.name, alias.name) for alias in node.names] if isinstance(node, ast.Import) else []
            for inner, outer in found:
                if outer.split(".")[0] == "jaxmfenkf":
                    inner, outer = inner.removeprefix("jaxmfenkf."), outer.removeprefix("jaxmfenkf.")
                    graph[name].add(inner if inner in graph else outer)
    return graph


def test_imports_point_up_the_layers_and_one_way_inside_each():
    graph, layers = module_imports(), LAYERS.split()
    for name, targets in graph.items():
        own = layers.index(name.split(".")[0])
        assert [target for target in targets if layers.index(target.split(".")[0]) > own] == [], name
    graphlib.TopologicalSorter(graph).prepare()  # Raises at a circle.


def test_nothing_outside_the_models_asks_whether_a_model_is_qg():
    package = Path(mf.__file__).parent
    asking = re.compile(r"isinstance\(.*\bQG\b|\bis (not )?QG\b")
    paths = set(package.rglob("*.py")) - set(package.glob("models/**/*.py"))
    assert [path for path in paths if asking.search(path.read_text())] == []


def test_importing_sets_no_flag_and_starts_no_device():
    code = """import jax, jaxmfenkf as mf
from jax._src.xla_bridge import backends_are_initialized
before = dict(jax.config.values)
[getattr(mf, name) for name in mf.__all__]
assert not backends_are_initialized() and before.items() <= jax.config.values.items()"""
    subprocess.run([sys.executable, "-c", code], check=True)
