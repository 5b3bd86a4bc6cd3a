"""What a user of NEDAS writes for the pond: a class for the model, and one for the observations."""

import csv
import os
import shutil
import subprocess
import sys
import tempfile

import netCDF4
import numpy as np
from NEDAS import datasets, models
from NEDAS.__main__ import main
from NEDAS.core import Dataset, Model
from NEDAS.core.types import VarDesc
from NEDAS.grid import RegularGrid
from NEDAS.utils.conversion import dt1h

TRACER = {
    "tracer": VarDesc(name="tracer", dtype="float", is_vector=False, dt=24, levels=np.array([0]), units=1, z_units="m")
}


class Pond(Model):
    def __init__(self, **options):
        super().__init__(**options)
        with netCDF4.Dataset("day1/001.nc") as first:
            self.grid = RegularGrid(None, *np.meshgrid(first["x"][:].data, first["y"][:].data))
        self.grid.mask = np.full(self.grid.x.shape, False)
        self.variables = TRACER

    def filename(self, path, time, member, **_):
        return f"{path}/{member + 1:03}.nc" if path == "day1" else f"{path}/{time:%m%d}-{member + 1:03}.nc"

    def read_grid(self, **_):
        pass

    def z_coords(self, **_):
        return np.zeros(self.grid.x.shape)

    def read_var_from_file(self, **options):
        with netCDF4.Dataset(self.filename(**options)) as restart:
            return restart["tracer"][:].data

    def write_var_to_file(self, values, **options):
        with netCDF4.Dataset(self.filename(**options), "a") as restart:
            restart["tracer"][:] = values

    def preprocess(self, **options):
        os.makedirs(options["path"], exist_ok=True)
        shutil.copy(self.filename(**options | {"path": options["restart_dir"]}), self.filename(**options))

    def postprocess(self, **_):
        pass

    def run(self, **options):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(self.filename(**options), f"{folder}/restart.nc")
            subprocess.run(["python", os.path.abspath("run/model.py")], cwd=folder, check=True)
            shutil.copy(f"{folder}/restart.nc", self.filename(**options | {"time": options["time"] + 24 * dt1h}))


class Gauges(Dataset):
    variables = TRACER

    def read_obs_from_file(self, time, err, **_):
        with open("gauges.csv") as table:
            rows = [row for row in csv.DictReader(table) if row["time"] == f"{time:%Y-%m-%d}"]
        x, y, values = (np.array([float(row[name]) for row in rows]) for name in ("x", "y", "value"))
        return {"obs": values, "t": np.full(len(x), time), "x": x, "y": y, "z": 0 * x, "err_std": 0 * x + err["std"]}


models.registry["pond"], datasets.registry["gauges"] = "Pond", "Gauges"
sys.modules["NEDAS.models.pond"] = sys.modules["NEDAS.datasets.gauges"] = sys.modules[__name__]
main()
