"""A twin experiment for aquifer.toml, with MODFLOW 6 as `mf6` on the PATH.

python aquifer_twin.py start [SEED]   draws a true aquifer, and writes wells.csv, truth.nc, fine/ and coarse/
python aquifer_twin.py score FILE     the error of log conductivity in an analysis.nc or posterior.nc
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import aquifer
import numpy as np
import xarray as xr

CELLS, DAYS, EVERY = {"fine": 144, "coarse": 24}, 30, 2
MEAN, DEVIATION, LENGTH, ERROR = 1.6, 0.7, 400.0, 0.05


def start(seed=0):
    rng = np.random.default_rng([seed, 7])
    for folder, cells in CELLS.items():
        Path(folder).mkdir(exist_ok=True)
        shutil.copyfile(aquifer.__file__, f"{folder}/aquifer.py")
        slope = np.interp((np.arange(cells) + 0.5) / cells, [0, 1], aquifer.RIVERS)
        aquifer.create(
            f"{folder}/restart.nc", [0], head=np.tile(slope, (1, cells, 1)), logk=np.full((cells, cells), MEAN)
        )
    first = xr.load_dataset("fine/restart.nc")
    values, vectors = np.linalg.eigh(np.exp(-((first["x"].values - first["x"].values[:, None]) ** 2) / (2 * LENGTH**2)))
    root = vectors * np.sqrt(np.maximum(values, 0))
    logk = MEAN + DEVIATION * root @ rng.normal(size=root.shape) @ root.T
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        heads = aquifer.advance(first["head"].values[0], logk, DAYS, DAYS // EVERY)
    aquifer.create("truth.nc", np.arange(EVERY, DAYS + 1, EVERY), head=heads, logk=logk)
    places = np.linspace(200, 1800, 5)
    wells = xr.load_dataset("truth.nc")["head"].interp(x=places, y=places).to_dataframe()
    (wells + ERROR * rng.normal(size=wells.shape)).to_csv("wells.csv", float_format="%.3f")


def score(path):
    return float(
        np.sqrt(np.mean((xr.load_dataset(path)["logk"].values - xr.load_dataset("truth.nc")["logk"].values) ** 2))
    )


if __name__ == "__main__":
    if sys.argv[1] == "start":
        start(*map(int, sys.argv[2:]))
    else:
        print(f"Root mean square error of log conductivity: {score(sys.argv[2]):.3f}")
