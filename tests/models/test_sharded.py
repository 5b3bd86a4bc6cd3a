"""Whole runs on two devices equal those on one. Only a run hands a sharded forecast to a sharded analysis."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, sets

import jaxmfenkf as mf
from jaxmfenkf.filters import specialization
from jaxmfenkf.models import sharded

SIZE, COUNT = 301, 240
slow = pytest.mark.slow


def drift(state, duration, key, wind):
    return 0.9 * jnp.roll(state, 1) + 0.1 * jax.random.normal(key, state.shape) + wind[jnp.arange(SIZE) % 2]


def same(state):
    return state


def problems(moving=False, **errors):
    rng, model = np.random.default_rng(0), mf.models.StepModel(drift, mf.Grid(SIZE, boundary="periodic"))
    values = np.where(rng.random((2, COUNT)) < 0.1, np.nan, rng.normal(size=(2, COUNT)))
    points = rng.uniform(0, SIZE - 1, (2, COUNT, 1) if moving else (COUNT, 1))
    problem = mf.Problem(
        model,
        observations=mf.Observations(values, points=points, **errors),
        initial=rng.normal(size=(12, SIZE)),
        snapshots=rng.normal(size=(9, SIZE)),
        inputs={"wind": rng.normal(size=(2, 2))},
        interval=1,
    )
    return problem, problem.replace(model=mf.models.Sharded(model))


@pytest.fixture(params=[pytest.param(False, marks=slow), True], ids=["whole", "divided"])
def either_way(request, monkeypatch):
    """A small ensemble is repeated on every device. A large one stays divided."""
    monkeypatch.setattr(sharded, "_SMALL_STATE", 0 if request.param else SIZE)
    jax.clear_caches()


@pytest.mark.parametrize(
    ("options", "network"),
    [
        ({"neighbours": 9, "update": "transform"}, {"moving": True}),
        pytest.param({"neighbours": 9, "patch": 7, "hybrid": 0.3, "lag": 1}, {}, marks=slow),
        pytest.param({"neighbours": 9, "adaptive": "local", "outlier_threshold": 2.0}, {"moving": True}, marks=slow),
        pytest.param({"neighbours": 9}, {"covariance": np.eye(COUNT) + 0.2}, marks=slow),
        pytest.param({"update": "transform", "calibrate": True}, {}, marks=slow),
        pytest.param({"localization": None, "rotate": True, "lag": 1, "hybrid": 0.3}, {}, marks=slow),
        pytest.param({"localization": None, "taper": "correlation"}, {}, marks=slow),
        pytest.param({"adaptive": "local", "hybrid": 0.3, "outlier_threshold": 2.0}, {}, marks=slow),
    ],
)
def test_a_run_and_its_continuation(options, network, either_way):
    filter = mf.EnKF(members=5, **{"localization": 2.0} | options)
    one, two = problems(**network)
    chunks = mf.assimilate_in_chunks(filter, two, KEY, chunk=1)
    expected = mf.assimilate(filter, one, KEY).mean
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(np.concatenate([chunk.mean for chunk in chunks]), expected, atol=1e-10)


@slow
@pytest.mark.parametrize("banded", [False, True])
@pytest.mark.parametrize("kind", [mf.MFEnKF, mf.AnchoredEnKF])
def test_the_gradient_of_a_run_with_a_level(kind, banded, monkeypatch, either_way):
    monkeypatch.setattr(specialization, "_FEW", 100)
    one, two = problems()

    def slope(problem):
        def loss(inflation):
            level = mf.Level(problem.model, project=same, lift=same, members=7, inflation=inflation)
            options = {"update": "deterministic", "taper": "gaspari-cohn", "neighbours": None if banded else 9}
            filter = kind(members=5, levels=[level], localization=1.0, **options)
            prepared = specialization.specialized(filter, one.model, one.observations)
            assert bool(prepared.localization_for(one.model.grid, one.observations).band) == banded
            return jnp.sum(mf.assimilate(filter, problem, KEY).mean ** 2)

        return jax.value_and_grad(loss)(1.1)

    expected = slope(one)
    assert abs(expected[1]) > 1e-3
    np.testing.assert_allclose(slope(two), expected, rtol=1e-8)


@slow
def test_one_full_member_with_a_level(either_way):
    def means(problem):
        level = mf.Level(problem.model, project=same, lift=same, members=7)
        return mf.assimilate(
            mf.AnchoredEnKF(members=1, levels=[level], localization=2.0, hybrid=0.1), problem, KEY
        ).mean

    np.testing.assert_allclose(*map(means, problems(moving=True)), atol=1e-10)


MEMORY = """
import jax, numpy as np, jaxmfenkf as mf

rng, size = np.random.default_rng(0), 30_001
observations = mf.Observations(rng.normal(size=(2, 200)), indices=rng.choice(size, 200))
one = mf.Problem(mf.models.lorenz96(size), observations, interval=0.05, initial=rng.normal(size=(40, size)))
run = jax.jit(lambda problem: mf.assimilate(mf.EnKF(members=40), problem, jax.random.key(0)))
for problem in (one, one.replace(model=mf.models.Sharded(one.model))):
    memory = run.lower(problem).compile().memory_analysis()
    print(memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes)
"""


def test_each_of_four_devices_holds_about_a_quarter():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    whole, each = map(int, subprocess.check_output([sys.executable, "-c", MEMORY], env=environment).split())
    assert each <= 0.35 * whole


def test_the_gradient_through_a_model_that_chooses_its_steps():
    model = mf.models.QG(7, 15)
    psi = 0.1 * np.random.default_rng(0).normal(size=(3, *model.shape))

    def slope(model):
        return jax.jit(jax.grad(lambda x: jnp.sum(model.advance(x, mf.models.DAY / 10) ** 2)))(psi)

    np.testing.assert_allclose(slope(mf.models.Sharded(model)), slope(model), rtol=1e-4, atol=1e-6)


@slow
def test_the_command_line_shares_a_local_analysis_among_its_devices(cli):
    small = ["problem.cycles=3", "problem.spinup=0", "problem.model=lorenz96", "filter.kind=enkf", "filter.members=6"]
    words = ["run", "--json", *sets(*small, "filter.localization=2", "filter.neighbours=9")]
    one, two = (cli(*words, "--set", f"run.devices={count}", "--out", count) for count in (1, 2))
    assert two.exit_code == 0, two.output
    assert json.loads(two.stdout)["rmse"] == pytest.approx(json.loads(one.stdout)["rmse"], rel=1e-4)
