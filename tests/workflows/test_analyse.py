"""The offline analysis."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import globe, sets, summary

import jaxmfenkf as mf

CONFIG = '[state]\nensemble = "in/*.nc"\n[[observations]]\npath = "obs.csv"\nfield = "temp"\nerror = 0.5\n'
NOON = np.datetime64("2024-03-01T12:00")


@pytest.fixture
def states(cli):
    states, rng = globe(members=5), np.random.default_rng(1)
    Path("in").mkdir()
    for number in range(5):
        states.isel(member=number).expand_dims(time=[NOON]).to_netcdf(f"in/m{number + 8}.nc")
    places = {"lon": rng.uniform(0, 150, 12), "lat": rng.uniform(-50, 50, 12), "depth": rng.uniform(0, 200, 12)}
    pd.DataFrame({"time": NOON, **places, "value": [*rng.normal(size=11), 40]}).to_csv("obs.csv", index=False)
    Path("a.toml").write_text(CONFIG)
    return states


def members(folder):
    return xr.concat(
        [xr.load_dataset(f"{folder}/members/m{n}.nc").isel(time=0, drop=True) for n in range(8, 13)], "member"
    )


def test_it_is_the_symmetric_square_root_filter_of_dense_algebra(cli, states):
    report = summary(cli("analyse", "a.toml", "--out", "o", *sets("filter.inflation=1.1"), "--json"))
    table, fields = pd.read_csv("obs.csv"), mf.Fields.from_xarray(states)
    seen = states["temp"].interp({name: xr.DataArray(table[name].values) for name in ("lon", "lat", "depth")}).values
    flat = fields.pack(states)
    x, y = (1.1 * (a - a.mean(0)) for a in (flat, seen))
    values, vectors = np.linalg.eigh(4 * np.eye(5) + y @ y.T / 0.25)
    mean = flat.mean(0) + (vectors / values) @ vectors.T @ y @ (table["value"].values - seen.mean(0)) / 0.25 @ x
    expected = mean + (vectors * (4 / values) ** 0.5) @ vectors.T @ x
    np.testing.assert_allclose(fields.pack(members("o")), expected, atol=1e-10)
    analysis = xr.load_dataset("o/analysis.nc")
    for suffix, wanted in {"": mean, "_spread": expected.std(0, ddof=1), "_increment": mean - flat.mean(0)}.items():
        np.testing.assert_allclose(fields.pack({x: analysis[x + suffix] for x in fields.names}), wanted, atol=1e-10)
    assert (report["members"], report["counts"]["used"]) == (5, 12) and Path("o/analysis.png").exists()
    assert "already exists" in cli("analyse", "a.toml", "--out", "o").stderr
    assert (
        "never changed"
        in cli("analyse", "a.toml", "--out", "o", "--overwrite", *sets("state.ensemble=o/members/*")).stderr
    )


@pytest.mark.parametrize(
    "options",
    [
        "localization=2000 vertical_localization=80 adaptive=local outlier_threshold=4 inflation=1.2",
        "update=perturbed localization=2000 adaptive=true calibrate=true rotate=true",
    ],
)
def test_tiles_equal_the_whole_and_inflation_carries_on(cli, states, options):
    common = sets(
        *(f"filter.{x}" for x in options.split()), "state.bounds={temp=[-1.5, inf]}", "observations.0.error=0.2"
    )
    for way, more in {"whole": [], "tiles": sets("state.tile=50")}.items():
        summary(cli("analyse", "a.toml", "--out", f"{way}1", *common, *more, "--json"))
        summary(
            cli(
                "analyse",
                "a.toml",
                "--out",
                way,
                *common,
                *more,
                *sets(f"state.inflation={way}1/inflation.nc"),
                "--json",
            )
        )
    xr.testing.assert_allclose(members("tiles"), members("whole"), atol=1e-10)
    for name in ("analysis", "observations", "inflation"):
        xr.testing.assert_allclose(*(xr.load_dataset(f"{way}/{name}.nc") for way in ("tiles", "whole")), atol=1e-10)
    assert members("whole")["temp"].min() == -1.5 and not members("whole").equals(members("whole1"))


@pytest.mark.slow
def test_tiles_on_a_scheduler_equal_the_whole(cli, states):
    from distributed import LocalCluster

    summary(cli("analyse", "a.toml", "--out", "whole", "--json"))
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert summary(cli("analyse", "a.toml", "--out", "tiles", "--scheduler", cluster.scheduler_address, "--json"))[
            "tiled"
        ]
    xr.testing.assert_allclose(members("tiles"), members("whole"), atol=1e-10)


@pytest.mark.parametrize("flavour", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_all_else_in_a_file_stays_and_packing_never_wraps_round(cli, flavour):
    with netCDF4.Dataset("all.nc", "w", format=flavour) as file:
        file.title = "restart"
        for name, size in {"x": 3, "member": 3}.items():
            file.createDimension(name, size)
        file.createVariable("steps", "i4", "member")[:] = [1, 2, 3]
        file.createVariable("bottom", "f4", "x")[:] = [5, 6, 7]
        packed = file.createVariable("temp", "i2", ("x", "member"), fill_value=32767)
        packed[:] = [[30000, 31000, 32000], [32767] * 3, [10, 20, 30]]
        packed.scale_factor = 0.001
    Path("obs.csv").write_text("x,value\n0,50\n")
    Path("a.toml").write_text(CONFIG.replace("in/*", "all"))
    before, outcome = Path("all.nc").read_bytes(), cli("analyse", "a.toml", "--out", "o")
    assert "3 analysed values of temp" in outcome.stderr and Path("all.nc").read_bytes() == before
    old, new = (xr.load_dataset(path, decode_cf=False) for path in ("all.nc", "o/members/all.nc"))
    xr.testing.assert_identical(new.drop_vars("temp"), old.drop_vars("temp"))
    assert (
        new["temp"].values.tolist() == [[32766] * 3, [32767] * 3, [168, 172, 176]]
        and new["temp"].attrs == old["temp"].attrs
    )


def cut_off(path):
    xr.load_dataset(path).to_netcdf(path, format="NETCDF3_CLASSIC")
    Path(path).write_bytes(Path(path).read_bytes()[:-9])


def rewritten(change):
    return lambda path: change(xr.load_dataset(path)).to_netcdf(path)


@pytest.mark.parametrize(
    ("damage", "override", "message"),
    [
        (cut_off, None, "m10.nc is truncated"),
        (rewritten(lambda x: x.assign_coords(lon=x["lon"] + 5)), None, "m10.nc is on another grid: its lon"),
        (rewritten(lambda x: x.isel(lat=[0, 1])), None, "m10.nc is on another grid"),
        (rewritten(lambda x: x.where(x["lon"] > 0)), None, "m10.nc has no valid value"),
        (rewritten(lambda x: x.assign_coords(time=[NOON + 60])), None, "m10.nc is of the time 2024-03-01T13"),
        (os.remove, "filter.members=5", "has 4. Is one missing"),
        (None, "state.ensemble=none/*.nc", "matches no file"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cli, states, damage, override, message):
    if damage:
        damage("in/m10.nc")
    outcome = cli("analyse", "a.toml", "--out", "o", *(sets(override) if override else []))
    assert outcome.exit_code == 2 and message in outcome.stderr and not list(Path("o").glob("[!.]*"))


def test_a_failure_while_writing_leaves_the_old_set_whole(cli, states, monkeypatch):
    summary(cli("analyse", "a.toml", "--out", "o", "--json"))
    before = members("o")
    monkeypatch.setattr("jaxmfenkf.io.feedback.FeedbackTable.write", lambda *_: open("/no/such/folder"))  # noqa: SIM115
    assert cli("analyse", "a.toml", "--out", "o", "--overwrite", *sets("filter.inflation=2")).exit_code == 2
    xr.testing.assert_identical(members("o"), before)


def test_files_that_only_hdf5_can_write_to_and_sigma_layers_under_their_dimensions_name(cli):
    import h5netcdf

    Path("in").mkdir()
    for number in range(3):
        with h5netcdf.File(f"in/m{number}.nc", "w", track_order=False) as file:
            file.dimensions = {"siglay": 2, "x": 2}
            file.create_variable("x", ["x"], data=[0.0, 1])
            file.create_variable("siglay", ["siglay", "x"], data=[[-0.25] * 2, [-0.75] * 2])
            file.create_variable("temp", ["siglay", "x"], data=np.full((2, 2), number - 1.0))
    Path("obs.csv").write_text("x,siglay,value\n0,-0.25,5\n")
    Path("a.toml").write_text(CONFIG)
    summary(cli("analyse", "a.toml", "--out", "o", "--json"))
    np.testing.assert_allclose(xr.load_dataset("o/members/m1.nc")["temp"], 4)


STAGES = """
import jax.numpy as jnp

def taper(r):
    return jnp.exp(-r)

def widen(ensemble, context):
    return ensemble + 0.1 * (ensemble - ensemble.mean(0, keepdims=True))
"""
LEVEL = 'state.levels=[{control="c/*.nc", ancillary="u/*.nc", inflation=1.05}]'
BESIDE = LEVEL[:-1] + ', {control="c2/*.nc", ancillary="u2/*.nc", beside=true}]'


@pytest.mark.parametrize(
    "options",
    [
        (
            LEVEL,
            "filter.localization=2000",
            "filter.relaxation=0.4",
            "filter.hybrid=0.3",
            "state.bounds={temp=[-1.5, inf]}",
        ),
        (BESIDE, "filter.kind=anchored", "filter.taper=correlation", "filter.inflation={ssh=1.2}"),
        (
            "filter.localization=2000",
            "filter.patch=2",
            "filter.hybrid=0.3",
            "filter.taper=own:taper",
            "filter.inflation=own:widen",
        ),
        (
            "filter.kind=shrinkage",
            "filter.localization=2000",
            "filter.inflation=1.1",
            "state.transforms={temp='logit'}",
            "state.bounds={temp=[-9, 9]}",
        ),
    ],
    ids=["level", "beside", "patch", "shrinkage"],
)
def test_tiles_take_levels_snapshots_patches_and_the_users_stages(cli, states, options):
    Path("own.py").write_text(STAGES)
    globe(members=30, seed=2).to_netcdf("snapshots.nc")
    for seed, (folder, count) in enumerate({"c": 5, "u": 7, "c2": 5, "u2": 6}.items()):
        Path(folder).mkdir()
        coarse = globe(members=count, lon=np.arange(0, 360, 60.0), lat=(-60.0, -5, 55), seed=seed + 3)
        for number in range(count):
            coarse.isel(member=number).to_netcdf(f"{folder}/m{number}.nc")
    for way, more in {"whole": [], "tiles": ["state.tile=50"]}.items():
        done = summary(
            cli("analyse", "a.toml", "--out", way, *sets(*options, *more, "problem.snapshots=snapshots.nc"), "--json")
        )
        assert done["tiled"] == bool(more)
    for path in Path("whole").rglob("*.nc"):
        xr.testing.assert_allclose(
            xr.load_dataset(path), xr.load_dataset("tiles" / path.relative_to("whole")), atol=1e-7
        )
