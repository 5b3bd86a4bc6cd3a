"""Real sizes: building a geometry, reading a table, and analysing restart files that do not fit in memory."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from timing import in_new_process, peak_gigabytes, row, side_by_side

import jaxmfenkf as mf

MEMBERS, LEVELS = 40, 50


def ocean(columns, levels=None):
    """A band round the Earth, whose spacing is the same at any size. Land is a tenth of it."""
    lon, lat = np.arange(1000) * 0.36, (np.arange(columns // 1000) - columns / 2000) * 0.15
    coordinates = {"lat": lat, "lon": lon}
    if levels:
        coordinates = {"depth": ("depth", 10.0 * np.arange(levels), {"units": "m"})} | coordinates
    return xr.DataArray(np.zeros([levels] * bool(levels) + [len(lat), 1000], "f4"), coordinates, list(coordinates))


def places(state, count):
    rng = np.random.default_rng(0)
    return {name: rng.uniform(x.min(), x.max(), count) for name, x in state.coords.items()}


def geometry(kind, size):
    state = ocean(size)
    state = state.where((state["lon"] > 36) | (state["lat"] == 0))
    points = places(state, size // 10)
    if kind != "regular":
        lat, lon = xr.broadcast(state["lat"], state["lon"])
        bent = {"lat": (("j", "i"), (lat + np.sin(np.radians(lon))).values), "lon": (("j", "i"), lon.values)}
        state = xr.DataArray(state.values, bent, ("j", "i"))

    def build():
        model = mf.models.StepModel(lambda x, _: x, mf.Fields.from_xarray(state.to_dataset(name="h")))
        observations = mf.Observations(np.zeros((1, size // 10)), field="h", points=points)
        return mf.Problem(model, observations, interval=1, initial=np.eye(2, model.grid.size))

    return side_by_side({"build": build}, repeats=1)["build"], peak_gigabytes()


def table(folder, rows=10**6):
    rng, path = np.random.default_rng(0), folder / "table.csv"
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows) * 7, "s")
    columns = {"time": times, "lon": rng.uniform(0, 360, rows), "lat": rng.uniform(-60, 60, rows)}
    pd.DataFrame(columns | {"value": rng.normal(15, 5, rows)}).round({"lon": 4, "lat": 4, "value": 3}).to_csv(
        path, index=False
    )
    from jaxmfenkf.workflows.inspection import inspect

    readers = {"ours": lambda: inspect(path, []), "pandas": lambda: len(pd.read_csv(path, parse_dates=["time"]))}
    return side_by_side(readers, repeats=3)


def write_members(folder, columns):
    state, rng = ocean(columns, LEVELS), np.random.default_rng(0)
    for member in range(MEMBERS):
        state.copy(data=rng.standard_normal(state.shape, "f4")).rename("temp").to_netcdf(folder / f"member-{member}.nc")
    pd.DataFrame(places(state, columns // 4) | {"value": rng.normal(size=columns // 4)}).to_csv(
        folder / "obs.csv", index=False
    )
    (folder / "analyse.toml").write_text(
        'state = { ensemble = "member-*.nc" }\nobservations = [{ path = "obs.csv", error = 0.5 }]\n'
        'filter = { localization = 40, taper = "gaspari-cohn" }'
    )


def on_terrain(columns):
    """Half as many members, on sigma levels under each one's own sea surface."""
    state, rng = ocean(columns, 20).rename(depth="sigma"), np.random.default_rng(0)
    notes = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: sigma eta: eta depth: h"}
    state = state.assign_coords(sigma=("sigma", np.linspace(-1, 0, 20), notes))
    bed = (("lat", "lon"), rng.uniform(200, 400, state.shape[1:]), {"units": "m"})
    with tempfile.TemporaryDirectory() as folder:
        for member in range(MEMBERS // 2):
            temp, eta = (x.copy(data=rng.standard_normal(x.shape, "f4")) for x in (state, state[0].drop_vars("sigma")))
            xr.Dataset({"temp": temp, "eta": eta.assign_attrs(units="m"), "h": bed}).to_netcdf(
                f"{folder}/member-{member}.nc"
            )
        rows = places(state[0].drop_vars("sigma"), columns // 4) | {
            "depth": 100,
            "value": rng.normal(size=columns // 4),
        }
        pd.DataFrame(rows).to_csv(f"{folder}/obs.csv", index=False)
        Path(folder, "analyse.toml").write_text(
            'state = { ensemble = "member-*.nc", fields = ["temp"], tile = 400000 }\n'
            'observations = [{ path = "obs.csv", error = 0.5, field = "temp" }]\n'
            'filter = { localization = 40, taper = "gaspari-cohn" }'
        )
        return in_new_process("files", f"offline({folder!r})")


def terrain():
    (small, less), (large, peak) = on_terrain(10_000), on_terrain(100_000)
    detail = f"{large:.0f} s against {small:.0f}; {peak:.2f} GB against {less:.2f}"
    return row(
        "Offline analysis on terrain-following levels, 100,000 columns over 10,000", large / small, detail=detail
    )


def offline(folder):
    from jaxmfenkf.cli.commands import app

    began = time.perf_counter()
    app(["analyse", f"{folder}/analyse.toml", "--out", f"{folder}/out"], standalone_mode=False)
    return time.perf_counter() - began, peak_gigabytes()


def tiled(columns):
    with tempfile.TemporaryDirectory() as folder:
        write_members(Path(folder), columns)
        return in_new_process("files", f"offline({folder!r})")


def measure():
    for kind in ("regular", "curvilinear"):
        (small, _), (large, peak) = (in_new_process("files", f"geometry({kind!r}, {size})") for size in (10**5, 10**6))
        work = f"Geometry and operator, 1,000,000 points over 100,000, {kind}"
        yield row(work, large / small, at_most=13, detail=f"{large:.1f} s and {peak:.2f} GB")
    with tempfile.TemporaryDirectory() as folder:
        times = table(Path(folder))
    detail = f"{times['ours']:.2f} s against {times['pandas']:.2f}"
    yield row("Reading 1,000,000 rows over pandas.read_csv", times["ours"] / times["pandas"], at_most=3, detail=detail)
    yield terrain()
    (small, _), (large, peak) = tiled(100_000), tiled(400_000)
    yield row(
        "Offline analysis, 400,000 columns over 100,000", large / small, detail=f"{large:.0f} s against {small:.0f}"
    )
    work = "Peak memory for 40 members of 400,000 × 50 values (3.2 GB) and 100,000 observations"
    yield row(work, peak, "GB", at_most=2)
