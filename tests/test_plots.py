import jax
import numpy as np
import pytest

import jaxmfenkf as mf


@pytest.fixture(scope="module")
def run():
    problem = mf.presets.lorenz96(cycles=10, spinup=2)
    return mf.to_dataset(mf.assimilate(mf.EnKF(members=20), problem, jax.random.key(0)), problem)


@pytest.mark.parametrize("centre", [0, 290, -290])
def test_a_field_fills_its_colour_scale(run, centre):
    dataset = run.assign({name: run[name] - run["mean"].mean() + centre for name in ("mean", "truth")})
    meshes = {axes.get_title(): axes.collections[0] for axes in mf.plots.plot_result(dataset).axes if axes.get_title()}

    low, high = meshes["analysis"].get_clim()
    assert meshes["truth"].get_clim() == (low, high)
    assert low <= dataset["mean"].min() and dataset["mean"].max() <= high
    assert np.ptp(dataset["mean"].values) > 0.5 * (high - low)
    assert (low == -high) == (centre == 0)
    assert sum(meshes["error"].get_clim()) == 0 and meshes["uncertainty"].get_clim()[0] == 0


def test_innovations_show_when_only_every_other_cycle_is_observed(run):
    sparse = run.assign({name: run[name].where(run["cycle"] % 2 == 0, 0) for name in ("misfit", "expected_misfit")})
    (axes,) = (axes for axes in mf.plots.plot_result(sparse).axes if "innovations" in axes.get_ylabel())
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), [2, 4, 6, 8, 10])
    np.testing.assert_allclose(axes.lines[0].get_ydata(), (run["misfit"] / run["expected_misfit"])[0, 1::2], rtol=1e-5)
