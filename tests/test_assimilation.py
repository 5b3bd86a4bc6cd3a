import gc
import pickle
import re
import weakref

import chex
import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, approx

import jaxmfenkf as mf
from jaxmfenkf.core.numerics import replace


@pytest.fixture(scope="module")
def lorenz():
    return mf.presets.lorenz96(cycles=23, spinup=3)


@pytest.fixture(scope="module")
def gyre():
    problem = mf.presets.double_gyre(cycles=3, spinup=0, nx=7, ny=15)
    problem = problem.replace(snapshots=problem.snapshots[::20])
    return problem, mf.pod_level(problem.model, problem.snapshots, rank=4, members=5, inflation=1.05)


def test_copies_and_old_states_are_freed(lorenz):
    enkf, observation = mf.EnKF(members=5), mf.Observation(np.zeros(2), indices=[0, 1])
    state = enkf.analyse(enkf.init(lorenz, KEY), observation, KEY)[0]
    copies = [replace(state, cycle=1), pickle.loads(pickle.dumps(state)), pickle.loads(pickle.dumps(lorenz)), state]
    references = [weakref.ref(copy) for copy in copies]
    del copies, state
    gc.collect()
    assert [reference() is None for reference in references] == [True] * 4


def test_vmap_over_seeds_and_inflation_equals_single_runs(lorenz):
    def run(inflation, key):
        return mf.assimilate(mf.EnKF(members=20, inflation=inflation), lorenz, key, keep=["ensembles"])

    inflations, keys = jnp.array([1.0, 1.2]), jax.random.split(KEY)
    batch, single = jax.vmap(run)(inflations, keys), run(1.2, keys[1])
    assert float(batch.rmse[1]) == approx(single.rmse, rel=1e-9) != float(batch.rmse[0])
    assert single.mean is None
    errors = single.ensembles.mean(1)[3:] - lorenz.truth[4:]
    assert single.rmse == approx(np.sqrt(np.mean(errors**2)))
    assert single.mean_rmse == approx(np.sqrt(np.mean(errors**2, axis=1)).mean())


def test_chunks_and_a_run_without_the_truth_give_the_same_analyses(lorenz):
    filter = mf.EnKF(members=20)
    whole = mf.assimilate(filter, lorenz, KEY)
    chunks = list(mf.assimilate_in_chunks(filter, lorenz.replace(truth=None), KEY, chunk=10))
    np.testing.assert_allclose(np.concatenate([chunk.mean for chunk in chunks]), whole.mean, atol=1e-11)
    assert [int(chunk.state.cycle) for chunk in chunks] == [10, 20, 23]


@pytest.mark.slow
def test_a_sharded_hybrid_analysis_and_its_gradient_equal_those_on_one_device():
    problem = mf.presets.lorenz96(cycles=2, spinup=0, size=11)

    def rmse(radius, problem):
        return mf.assimilate(mf.EnKF(members=5, localization=radius, hybrid=0.1), problem, KEY, keep=()).rmse

    sharded = problem.replace(model=mf.models.Sharded(problem.model))
    (value, slope), shared = (jax.jit(jax.value_and_grad(rmse))(2.0, one) for one in (problem, sharded))
    np.testing.assert_allclose(shared, [value, slope], rtol=1e-9)
    chunks = mf.assimilate_in_chunks(mf.EnKF(members=5, localization=2.0, hybrid=0.1), sharded, KEY, chunk=2, keep=())
    assert next(chunks).rmse == approx(value, rel=1e-9)


def test_a_blow_up_is_data_and_ends_the_chunks(lorenz):
    chunks = list(
        mf.assimilate_in_chunks(
            mf.EnKF(members=20, inflation=1e4, inflate="analysis"), lorenz.replace(truth=None), KEY, chunk=10
        )
    )
    assert len(chunks) == 1 and 1 < chunks[0].diverged_at <= 10
    assert np.isfinite(chunks[0].mean[: chunks[0].diverged_at - 1]).all() and np.isnan(chunks[0].spread)


def test_the_whole_cycle_lowers_for_cuda_at_highest_precision(gyre):
    problem, rom = gyre
    filter = mf.MFEnKF(members=3, levels=[rom], localization=4.0, update="transform", rotate=True)
    for one in (mf.MFEnKF(members=3, levels=[rom]), filter):
        run = jax.jit(lambda key, one=one: mf.assimilate(one, problem.replace(precision="float32"), key).rmse)
        program = jax.export.export(run, platforms=["cuda"])(KEY).mlir_module()
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
        assert len(products) > 20 and all("HIGHEST, HIGHEST" in line for line in products)
        assert not re.search(r"custom_call @\S*callback", program)
        assert one is filter or "105x105" not in program


def check_gradients(filter, problem, names):
    """Reverse mode against central differences, for each named parameter."""
    from jaxmfenkf.experiments.parameters import find_parameter

    parameters = [find_parameter(name, filter, problem) for name in names]
    start = np.array([float(parameter.get((filter, problem))) for parameter in parameters])

    def rmse(values):
        cell = eqx.tree_at(lambda cell: [p.get(cell) for p in parameters], (filter, problem), list(values))
        return mf.assimilate(*cell, KEY, keep=()).rmse

    both = jax.jit(jax.value_and_grad(rmse))
    slopes = both(start)[1]
    differences = [(both(start + step)[0] - both(start - step)[0]) / (2 * step.sum()) for step in np.diag(1e-6 * start)]
    assert np.all(slopes != 0)
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)
    return rmse, start, slopes


INFLATIONS = ["filter.inflation", "filter.levels.0.inflation"]


@pytest.fixture(scope="module")
def sparse():
    """More members than observations, so that ensemble matrices have repeated eigenvalues."""
    problem = mf.presets.lorenz96(cycles=4, spinup=0, size=10)
    observations = mf.observe(problem.model, problem.truth, indices=[0, 3, 4, 7])
    problem = problem.replace(observations=observations, initial=None, snapshots=problem.snapshots[::10])
    rom = mf.pod_level(problem.model, problem.snapshots, rank=4, members=6)
    return problem, replace(rom, model=replace(rom.model, integrator=mf.integrators.RK4(steps=1)))


@pytest.mark.parametrize(
    ("kind", "options", "names"),
    [
        (mf.EnKF, {"update": "transform", "rotate": True, "relaxation": 0.3}, ["filter.relaxation"]),
        (mf.EnKF, {"update": "transform", "localization": 1.5, "taper": "gaspari-cohn"}, ["filter.localization"]),
        (mf.ShrinkageEnKF, {"localization": 1.5, "adaptive": True}, ["filter.localization"]),
        (mf.MLEnKF, {"localization": 1.5}, ["filter.localization", INFLATIONS[1]]),
        (
            mf.MFEnKF,
            {"localization": 1.5, "hybrid": 0.1, "update": "deterministic", "noise": "control", "noise_scale": 1.3},
            ["filter.localization", "filter.hybrid", "filter.gain_weight", "filter.noise_scale", INFLATIONS[1]],
        ),
    ],
)
def test_gradients_match_finite_differences_at_inflation_one(sparse, kind, options, names):
    problem, rom = sparse
    levels = {"levels": [rom]} if kind in (mf.MFEnKF, mf.MLEnKF) else {}
    check_gradients(
        kind(members=6, **options, **levels), problem, [INFLATIONS[0], "problem.parameters.forcing", *names]
    )


@pytest.mark.slow
def test_gradients_go_through_the_self_stepping_gyre_in_both_modes(gyre):
    problem, rom = gyre
    names = [*INFLATIONS, "filter.gain_weight", "problem.parameters.reynolds", "problem.parameters.rossby"]
    rmse, start, slopes = check_gradients(mf.MFEnKF(members=3, inflation=1.1, levels=[rom]), problem, names)
    assert jax.jit(lambda x: jax.jvp(rmse, (x,), (x,))[1])(start) == approx(slopes @ start, rel=1e-9)


def test_the_horizon_cuts_the_derivative_and_not_the_value(sparse):
    problem = sparse[0]

    def last_error(initial, horizon):
        result = mf.assimilate(mf.EnKF(members=5), replace(problem, initial=initial), KEY, horizon=horizon)
        return result.history.error[-1]

    (exact, whole), (cut, none) = (jax.value_and_grad(last_error)(problem.snapshots[:5], h) for h in (None, 2))
    assert cut == approx(exact, rel=1e-12) and np.any(whole) and not np.any(none)


def test_a_run_within_the_horizon_has_the_exact_derivative_in_its_initial_states(sparse):
    problem = sparse[0]
    initial = problem.snapshots[:5]
    direction = np.random.default_rng(0).normal(size=initial.shape)

    def last_error(step):
        moved = replace(problem, initial=initial + step * direction)
        return mf.assimilate(mf.EnKF(members=5), moved, KEY, cycles=3).history.error[-1]

    difference = (last_error(1e-6) - last_error(-1e-6)) / 2e-6
    assert abs(difference) > 1e-3 and jax.grad(last_error)(0.0) == approx(difference, rel=1e-6)


def test_float64_needs_x64():
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.raises(mf.InputError, match="jax_enable_x64"):
            mf.presets.lorenz96(precision="float64")
    finally:
        jax.config.update("jax_enable_x64", True)


def test_new_numbers_recompile_nothing(lorenz):
    @eqx.filter_jit
    @chex.assert_max_traces(n=1)
    def rmse(filter, problem, key):
        return mf.assimilate(filter, problem, key, keep=()).rmse

    def cell(inflation, radius, forcing):
        filter = mf.EnKF(members=8, inflation=inflation, localization=radius, hybrid=inflation - 1)
        return filter, lorenz.replace(model=mf.models.lorenz96(forcing=forcing))

    assert rmse(*cell(1.05, 3.0, 8.0), KEY) != rmse(*cell(1.2, 4.0, 7.5), jax.random.key(1))
