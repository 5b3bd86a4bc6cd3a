"""Write the files that ostia.toml reads, to ostia/: states in kelvin, and buoys' tables in °C with dates."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

example = runpy.run_path(str(Path(__file__).with_name("ostia.py")))
months, problem = example["load"](), example["make_problem"]()
folder, fitted = Path("ostia"), example["FITTED"]
folder.mkdir()

months.isel(time=slice(fitted - 1, None)).to_netcdf(folder / "truth.nc")
starts = np.asarray(problem.model.grid.unpack(problem.initial)["sst"])
grid = months["sst"].isel(time=0, drop=True)
xr.DataArray(starts, grid.coords, ("member", *grid.dims), "sst", grid.attrs).to_netcdf(folder / "initial.nc")

for name, seed in {"buoys": 0, "withheld": 1}.items():
    observations = example["make_problem"](seed).observations
    dates = np.repeat(months["time"].values[fitted:], observations.count)
    places = {column: np.tile(x, observations.cycles) for column, x in observations.points.items()}
    table = pd.DataFrame({"date": dates, **places, "sst (degC)": observations.values.ravel() - 273.15})
    table.to_csv(folder / f"{name}.csv", index=False, float_format="%.4f")
