import jax
import numpy as np
import pytest
import xarray as xr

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


def made_up_sweep(**axes):
    """Its scores grow along every axis, and the last run of all has diverged."""
    axes |= {"seed": [0, 1, 2]}
    shape = [len(values) for values in axes.values()]
    rmse = 0.2 + 0.01 * np.indices(shape).sum(axis=0)
    rmse.flat[-1] = np.nan
    return xr.Dataset({"rmse": (list(axes), rmse), "misfit": (list(axes), rmse)}, axes)


def texts(figure):
    return [text.get_text() for text in figure.findobj(lambda x: hasattr(x, "get_text"))]


def test_labels_become_lines_and_further_keys_panels():
    scores = made_up_sweep(taper=["gc", "learned"], members=[4, 8, 16], forcing=[6, 8], **{"problem.seed": [0, 1]})
    figure = mf.plots.plot_sweep(scores)
    assert [axes.get_title() for axes in figure.axes] == ["forcing = 6", "forcing = 8"]
    assert {"gc", "learned", "a run diverged", "Mean of 6 runs, with a dot for each"} <= set(texts(figure))
    (learned,) = (line for line in figure.axes[1].lines if line.get_label() == "learned")
    np.testing.assert_allclose(learned.get_ydata(), [0.235, 0.245, np.nan])


def test_heat_maps_say_how_runs_scatter_and_how_many_diverged():
    figure = mf.plots.plot_sweep(made_up_sweep(a=[1, 2, 3], b=[1, 2, 3], c=[1, 2], d=[1, 2]))
    assert {"0.21\n± 0.01", "1 of 3\ndiverged", "c = 2, d = 1"} <= set(texts(figure))
    figure = mf.plots.plot_sweep(made_up_sweep(a=range(8), b=range(8), c=range(7)))
    assert {"Mean of 3 runs, at the best c", "0.35\n± 0.01"} <= set(texts(figure))
