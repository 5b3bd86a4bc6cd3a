import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import jaxmfenkf as mf

GRID = mf.models.QG(3, 5).grid
STATES = np.arange(60.0).reshape(4, 5, 3) / 4
LABELLED = xr.DataArray(STATES, {"y": GRID.coordinates()["y"]}, ("time", "y", "x"), name="psi")


def matlab_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"] = STATES


WRITERS = {
    "plain.nc": lambda path: LABELLED.to_netcdf(path, engine="h5netcdf"),
    "shuffled.nc": lambda path: LABELLED[:, ::-1].transpose("x", "time", "y").to_netcdf(path, engine="scipy"),
    "packed.nc": lambda path: LABELLED.to_netcdf(
        path,
        engine="h5netcdf",
        encoding={"psi": {"dtype": "int8", "scale_factor": 0.25, "add_offset": 5.0, "_FillValue": -99}},
    ),
    "stack.npy": lambda path: np.save(path, STATES),
    "flat.npz": lambda path: np.savez(path, states=STATES.reshape(4, -1), times=np.arange(4)),
    "columns.mat": lambda path: scipy.io.savemat(path, {"X": STATES.reshape(4, -1).T}),
    "fields.mat": lambda path: scipy.io.savemat(path, {"X": STATES.T}),
    "new.mat": matlab_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_states_and_notices_truncation(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(mf.read_states(path, GRID), STATES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(mf.InputError, match=name):
        mf.read_states(path, GRID)


def test_fill_values_shapes_pickles_and_several_arrays_are_named(tmp_path):
    LABELLED.where(LABELLED != 8).to_netcdf(
        tmp_path / "gap.nc", engine="h5netcdf", encoding={"psi": {"_FillValue": -9.0}}
    )
    np.save(tmp_path / "wrong.npy", STATES.swapaxes(1, 2))
    np.save(tmp_path / "objects.npy", STATES.astype(object))
    np.savez(tmp_path / "two.npz", a=STATES, b=-STATES)
    faults = {"gap.nc": "state 2", "wrong.npy": r"\(4, 3, 5\)", "objects.npy": "cannot be read", "two.npz": "two.npz#a"}
    for name, message in faults.items():
        with pytest.raises(mf.InputError, match=message):
            mf.read_states(tmp_path / name, GRID)
    np.testing.assert_array_equal(mf.read_states(tmp_path / "two.npz#b", GRID), -STATES)


@pytest.mark.parametrize("kind", ["pod", "grid", "learned"])
def test_a_saved_level_forecasts_as_before(kind, tmp_path):
    model = mf.models.QG(7, 7, integrator=mf.integrators.RK4(steps=1))
    states = np.random.default_rng(0).normal(size=(20, 7, 7))
    level = mf.grid_level(model, members=5) if kind == "grid" else mf.pod_level(model, states, rank=3, members=5)
    if kind == "learned":
        import jax

        level = mf.learned_level(level, model, states, interval=0.001, key=jax.random.key(0), steps=30)
    mf.save_level(level, tmp_path / "level.nc")
    loaded = mf.load_level(tmp_path / "level.nc").replace(members=9)
    assert loaded.members == 9
    np.testing.assert_array_equal(*(x.lift(x.model.advance(x.project(states), 0.001)) for x in (level, loaded)))
    with pytest.raises(mf.InputError, match="already exists"):
        mf.save_level(level, tmp_path / "level.nc")
