import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, linear_model

import jaxmfenkf as mf
from jaxmfenkf.models import ODE, QG, StepModel, lorenz63, lorenz96
from jaxmfenkf.models.qg.transfer import resample
from jaxmfenkf.workflows.reproduce import kinetic_energy_kept

MODEL = QG(15, 31)


@pytest.fixture(scope="module")
def snapshots():
    return resample(mf.presets.double_gyre().snapshots[::10], MODEL.shape)


@given(st.integers(2, 30), st.integers(2, 30), st.integers(0, 99))
def test_pod_is_orthonormal_and_optimal(count, size, seed):
    rng = np.random.default_rng(seed)
    states, weights, rank = rng.normal(size=(count, size)), rng.uniform(0.1, 9, size), min(count, size) // 2
    basis = mf.pod(states, rank, lambda x: x * weights)
    np.testing.assert_allclose((basis.modes * weights) @ basis.modes.T, np.eye(rank), atol=1e-12)
    singular = np.linalg.svd(states * np.sqrt(weights), compute_uv=False)
    np.testing.assert_allclose(basis.spectrum, singular**2 / count, atol=1e-10)
    residual = states - basis.lift(basis.project(states))
    assert np.sum(weights * residual**2) == pytest.approx(np.sum(singular[rank:] ** 2))


@pytest.mark.parametrize("inner_product", ["vorticity", "energy"])
def test_the_rom_is_the_projected_model(snapshots, inner_product):
    rom = mf.pod_level(MODEL, snapshots, rank=12, members=5, inner_product=inner_product)
    np.testing.assert_allclose(rom.project(rom.lift(np.eye(12))), np.eye(12), atol=1e-13)
    a = rom.project(snapshots[:5])
    expected = rom.project(MODEL.tendency(rom.lift(a)))
    np.testing.assert_allclose(rom.model.tendency(a), expected, atol=1e-12 * np.abs(expected).max())


def test_kinetic_energy_matches_the_papers_table():
    kept = kinetic_energy_kept(QG(), mf.presets.double_gyre().snapshots, [10, 25, 50, 100])
    np.testing.assert_allclose(kept, [0.9071, 0.9679, 0.9871, 0.9963], atol=0.005)


def test_a_right_hand_side_that_is_not_quadratic_is_refused():
    with pytest.raises(mf.InputError, match="not quadratic"):
        mf.pod_level(ODE(lambda x: -(x**3), 5), np.random.default_rng(0).normal(size=(20, 5)), rank=3, members=4)


def test_operator_inference_recovers_a_black_box():
    model = lorenz63()
    states = mf.trajectory(model, [1.0, 2.0, 20.0], 0.1, 200)
    box = StepModel(model.advance, 3)
    rom = mf.pod_level(box, states, rank=3, members=4, method="inference", interval=0.001)
    np.testing.assert_allclose(rom.lift(rom.model.tendency(rom.project(states))), model.tendency(states), atol=0.05)


def test_levels_built_on_the_full_model_are_chained_if_they_nest(snapshots):
    large, small = (mf.pod_level(MODEL, snapshots, rank=rank, members=5) for rank in (12, 5))
    chained = mf.MFEnKF(members=3, levels=[large, small]).levels[1]
    np.testing.assert_allclose(chained.lift(np.eye(5)), np.eye(5, 12), atol=1e-9)
    np.testing.assert_allclose(chained.project(large.project(snapshots)), small.project(snapshots), atol=1e-9)
    for levels in ([small, large], [mf.grid_level(MODEL, members=5), small]):
        assert mf.MFEnKF(members=3, levels=levels).levels[1].beside
    with pytest.raises(mf.InputError, match=r"levels\.2 was built for states of shape \(12,\)"):
        mf.MFEnKF(members=3, levels=[large, mf.grid_level(MODEL, members=5), chained])


def test_a_grid_level_keeps_the_large_scales(snapshots):
    level = mf.grid_level(MODEL, members=5)
    assert level.model.shape == (15, 7)
    np.testing.assert_allclose(level.project(snapshots), resample(snapshots, (15, 7)), atol=1e-12)
    np.testing.assert_allclose(
        level.project(level.lift(level.project(snapshots))), level.project(snapshots), atol=1e-12
    )


@pytest.mark.parametrize("shape", [(4,), (5, 4)])
def test_a_learned_level_corrects_a_bias_on_new_states(shape, tmp_path):
    fine, rng = ODE(lambda x: -x, shape, integrator=mf.integrators.RK4(steps=1)), np.random.default_rng(0)
    slow = ODE(lambda x: -0.5 * x, shape, integrator=mf.integrators.RK4(steps=1))
    level = mf.Level(slow, project=lambda x: x, lift=lambda x: x, members=3)
    learned = mf.learned_level(level, fine, rng.normal(size=(100, *shape)), interval=0.2, key=KEY, steps=300)
    new = rng.normal(size=(20, *shape))
    before, after = (jnp.std(x.model.advance(new, 0.2) - fine.advance(new, 0.2)) for x in (level, learned))
    assert after < 0.3 * before
    with pytest.raises(mf.InputError, match="your own code"):
        mf.save_level(learned, tmp_path / "level.nc")


def test_bad_levels_are_named():
    states = np.random.default_rng(0).normal(size=(6, 40))
    with pytest.raises(mf.InputError, match="above the number of snapshots, 6"):
        mf.pod_level(lorenz96(), states, rank=7, members=4)
    with pytest.raises(mf.InputError, match="does not undo lift"):
        mf.Level(linear_model(np.eye(6)), project=states, lift=states, members=4)
    with pytest.raises(mf.InputError, match="cannot change its grid"):
        mf.grid_level(lorenz96(), members=4)


def test_a_grid_level_may_take_longer_steps_if_its_model_chooses_them():
    model = mf.models.Sharded(mf.models.QG(15, 31))
    assert mf.grid_level(model, members=2, cfl=3.5).model.model.integrator.cfl == 3.5
    assert model.model.integrator.cfl == 2.5
    with pytest.raises(mf.InputError, match="chooses its own steps"):
        mf.grid_level(mf.models.QG(15, 31, integrator=mf.integrators.RK4(steps=3)), members=2, cfl=3.5)
