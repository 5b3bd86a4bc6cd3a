"""Between NetCDF and MODFLOW 6, for one confined aquifer: 2 km square, with a river on two sides and three pumps.

    python aquifer.py SECONDS [RECORDS]

advances `head` in restart.nc, in place. With RECORDS, it writes that many times to heads.nc instead.
"""

import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np

SIDE, THICKNESS, STORAGE, RIVERS = 2000.0, 20.0, 2e-4, (30.0, 20.0)
PUMPS = [(600, 500, 500.0), (1300, 1000, 700.0), (700, 1500, 600.0)]  # x and y in m, and m³ a day
STEPS_A_DAY = 4


def write(name, **blocks):
    Path(name).write_text(
        "".join(f"BEGIN {key.replace('_', ' ')}\n{text}\nEND {key.split('_')[0]}\n" for key, text in blocks.items())
    )


def array(name, values):
    return f"{name}\nINTERNAL\n" + "\n".join(" ".join(f"{x:.9g}" for x in row) for row in values)


def advance(head, logk, days, records=1):
    """The heads at `records` even times. `logk` is the natural logarithm of the conductivity in m a day."""
    cells, conductivity = len(head), np.exp(logk)
    width, centres = SIDE / cells, (np.arange(cells) + 0.5) * SIDE / cells
    steps = max(1, round(STEPS_A_DAY * days / records))
    # Each pump is a field of wells, so that a coarse grid can hold it too.
    shapes = [np.exp(-((centres - x) ** 2 + (centres[:, None] - y) ** 2) / (2 * 90**2)) for x, y, _ in PUMPS]
    pumped = sum(rate * shape / shape.sum() for shape, (*_, rate) in zip(shapes, PUMPS, strict=True))
    banks = [
        f"1 {row + 1} {column + 1} {level} {2 * THICKNESS * conductivity[row, column]:.9g}"
        for row in range(cells)
        for column, level in zip((0, cells - 1), RIVERS, strict=True)
    ]
    packages = "\n".join(f"{name}6 a.{name.lower()}" for name in ("DIS", "IC", "NPF", "STO", "RCH", "GHB", "OC"))
    write("mfsim.nam", timing="TDIS6 a.tdis", models="GWF6 a.nam a", exchanges="", solutiongroup_1="IMS6 a.ims a")
    write("a.tdis", dimensions=f"NPER {records}", perioddata="\n".join([f"{days / records} {steps} 1"] * records))
    write(
        "a.ims",
        nonlinear="OUTER_DVCLOSE 1e-6\nOUTER_MAXIMUM 50",
        linear="INNER_MAXIMUM 500\nINNER_DVCLOSE 1e-7\nINNER_RCLOSE 1e-4\nLINEAR_ACCELERATION CG",
    )
    write("a.nam", packages=packages)
    sizes = {"DELR": width, "DELC": width, "TOP": 0, "BOTM": -THICKNESS}
    write(
        "a.dis",
        options="NOGRB",
        dimensions=f"NLAY 1\nNROW {cells}\nNCOL {cells}",
        griddata="\n".join(f"{key}\nCONSTANT {x}" for key, x in sizes.items()),
    )
    write("a.ic", griddata=array("STRT", head))
    write("a.npf", griddata=f"ICELLTYPE\nCONSTANT 0\n{array('K', conductivity)}")
    write("a.sto", griddata=f"ICONVERT\nCONSTANT 0\nSS\nCONSTANT {STORAGE}", period_1="TRANSIENT")
    write("a.rch", options="READASARRAYS", period_1=array("RECHARGE", -pumped / width**2))
    write("a.ghb", dimensions=f"MAXBOUND {len(banks)}", period_1="\n".join(banks))
    write("a.oc", options="HEAD FILEOUT a.hds", period_1="SAVE HEAD LAST")
    subprocess.run(["mf6", "--silent"], check=True)
    return np.fromfile("a.hds", [("header", "V52"), ("head", "<f8", head.shape)])["head"]


def create(path, days, **fields):
    """`head` has a record for each of the `days`."""
    cells = fields["head"].shape[-1]
    with netCDF4.Dataset(path, "w") as file:
        centres = (np.arange(cells) + 0.5) * SIDE / cells
        for name, values in {"time": days, "y": centres, "x": centres}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
            file[name].units = "days since 2024-03-01" if name == "time" else "m"
        for name, values in fields.items():
            file.createVariable(name, "f8", ("time", "y", "x")[-values.ndim :])[:] = values
        file["head"].units = "m"


if __name__ == "__main__":
    days, records = float(sys.argv[1]) / 86400, int([*sys.argv, 1][2])
    with netCDF4.Dataset("restart.nc", "r+") as restart:
        heads = advance(restart["head"][0].data, restart["logk"][:].data, days, records)
        if len(sys.argv) > 2:
            create("heads.nc", restart["time"][0] + days * np.arange(1, records + 1) / records, head=heads)
        else:
            restart["head"][0], restart["time"][0] = heads[-1], restart["time"][0] + days
