"""A user's objects are known by their content."""

import functools
import os
import re
import subprocess
import sys
import threading
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import KEY, globe

import jaxmfenkf as mf
from jaxmfenkf.core.fingerprints import Fingerprinter

PRELUDE = """
import collections, dataclasses, enum, functools
import equinox as eqx, jax, jax.numpy as jnp, numpy as np, optax
import jaxmfenkf as mf
"""
# Each makes `thing` from a number, N.
SOURCES = {
    "constant": "thing = lambda x: N * x",
    "global": "rate = N\ndef thing(x): return rate * x",
    "array": "rates = np.full(2000, 1.0); rates[1000] = N\ndef thing(x): return rates * x",
    "closure": "def make(a): return lambda x: a * x\nthing = make(N)",
    "default": "def thing(x, a=N): return a * x",
    "keyword default": "def thing(x, *, a=N): return a * x",
    "helper": "def helper(x): return N * x\ndef thing(x): return [helper(y) for y in x]",
    "recursion": "def thing(x): return thing(x - 1) if x else N",
    "partial": "thing = functools.partial(jnp.multiply, N)",
    "jit": "thing = jax.jit(lambda x: N * x)",
    "vmap": "thing = jax.vmap(jax.checkpoint(lambda x: N * x))",
    "filter_jit": "thing = eqx.filter_jit(lambda x: N * x)",
    "custom_jvp": "thing = jax.custom_jvp(lambda x: N * jax.nn.relu(x))",
    "cache": "@functools.cache\ndef thing(x): return N * x",
    "attribute": "class A:\n def __call__(self, x): return self.a * x\nthing = A(); thing.a = N",
    "class attribute": "class A:\n a = N\n def f(self): return self.a\nthing = A().f",
    "property": "class A:\n @property\n def a(self): return N\n @staticmethod\n def b(): pass\nthing = A()",
    "slots": "class A:\n __slots__ = ('a',)\nthing = A(); thing.a = N",
    "dataclass": "@dataclasses.dataclass\nclass A:\n a: float = 1.0\nthing = A(N)",
    "named tuple": "thing = collections.namedtuple('A', 'a')(N)",
    "enum": "thing = enum.Enum('A', {'a': N}).a",
    "set": "thing = {'a', 'b', 'c', N}",
    "stage": "class A(mf.stages.Taper):\n def __call__(self, r): return jnp.exp(-N * r)\nthing = A()",
    "subclass": "class A(mf.EnKF):\n def step(self, *a): return super().step(*a), N\nthing = A(members=3)",
    "own number": "class A(mf.EnKF):\n alpha: float = 0.5\nthing = A(members=3, alpha=N)",
    "network": "thing = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(N))",
    "installed": "schedule = optax.linear_schedule(N, 0, 5)\ndef thing(x): return schedule(x)",
    "integrator": "thing = mf.models.lorenz63(integrator=mf.integrators.RK4(steps=N))",
    "numpy model": "thing = mf.models.NumPyModel(lambda x, t: N * np.sin(x), 2)",
    "level": "thing = mf.Level(mf.models.lorenz63(), project=lambda x: x / N, lift=lambda x: N * x, members=2)",
    "operator": "thing = mf.Observations(np.ones((1, 2)), operator=lambda x: x**N)",
}


def made(name, number, blank_lines=0):
    module = types.ModuleType(f"mine{blank_lines}")
    sys.modules[module.__name__] = module
    exec(
        PRELUDE + "\n" * blank_lines + re.sub(r"\bN\b", str(number), SOURCES[name]),
        vars(module),
    )
    return Fingerprinter()(module.thing)


@pytest.mark.parametrize("name", SOURCES)
def test_the_same_content_is_known_again_and_any_other_is_not(name):
    first = made(name, 2)
    assert first.unknown is None
    assert made(name, 2, blank_lines=3) == first
    assert made(name, 3) != first


def test_another_process_agrees():
    code = f"import runpy; t = runpy.run_path({__file__!r}); print([t['made'](x, 2).digest for x in t['SOURCES']])"
    environment = os.environ | {"PYTHONPATH": os.path.dirname(__file__), "JAX_ENABLE_X64": "1"}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True).stdout
    assert printed.strip() == str([made(name, 2).digest for name in SOURCES])


def test_a_helper_module_counts_by_what_is_used_of_it(monkeypatch):
    helper = types.ModuleType("helper_of_mine")
    monkeypatch.setitem(sys.modules, helper.__name__, helper)

    def by_closure(x):
        return helper.rate * x

    def by_import(x):
        from helper_of_mine import rate

        return rate * x

    for step in (by_closure, by_import):
        digests = []
        for helper.rate, helper.unused in [(1, 1), (1, threading.Lock()), (2, 1)]:
            digests.append(Fingerprinter()(step))
        assert digests[0] == digests[1] != digests[2]


def test_a_program_is_known_by_its_files(tmp_path):
    digests = []
    for folder, text in [("a", "x = 1"), ("b", "x = 1"), ("c", "x = 2")]:
        (script := tmp_path / folder / "model.py").parent.mkdir()
        script.write_text(text)
        digests.append(Fingerprinter()(mf.models.ProgramModel([sys.executable, script, "{input}", "{output}"], 2)))
    assert digests[0] == digests[1] != digests[2]


def test_what_lies_outside_the_process_is_not_known():
    lock, read = threading.Lock(), np.loadtxt
    assert "lock" in Fingerprinter()(functools.partial(print, lock)).unknown
    assert "`load`" in Fingerprinter()(lambda x: x + np.load("forcing.npy")).unknown
    assert "`loadtxt`" in Fingerprinter()(lambda x: x + read("forcing.txt")).unknown
    assert "`environ`" in Fingerprinter()(lambda x: x * float(os.environ["RATE"])).unknown


def test_using_a_problem_does_not_change_it():
    states, matrix = globe(members=4), scipy.sparse.eye(2).tocsr()
    fields = mf.Fields.from_xarray(states.isel(member=0, drop=True))
    model = mf.models.StepModel(lambda x, t: jax.tree.map(lambda y: y * matrix[0, 0] * states["lon"].size, x), fields)
    observations = mf.Observations([[1.0]], field="ssh", points={"lon": [30.0], "lat": [0.0]})
    problem = mf.Problem(model, observations, interval=1, initial=states)
    filter = mf.EnKF(members=4, localization=900.0, taper=eqx.Partial(jnp.exp2))
    before = Fingerprinter()((filter, problem))
    mf.assimilate(filter, problem, KEY)
    assert before.unknown is None and Fingerprinter()((filter, problem)) == before
