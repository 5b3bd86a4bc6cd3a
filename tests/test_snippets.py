"""The manual's commands and configurations, run for a few cycles on small look-alikes of the files that they name."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import lookalikes
import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray as xr
from support import PAGES, ROOT, blocks, sets

slow = pytest.mark.slow
needs_modflow = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed")
FEW_CYCLES = sets("problem.cycles=4", "problem.spinup=1")
SHORTER = {
    "run": FEW_CYCLES,
    "tune": [*FEW_CYCLES, *sets("tune.passes=1")],
    "plan examples/best.toml": [*FEW_CYCLES, *sets("plan.trials=1")],
    "invert": sets("invert.rounds=1", "invert.members=8"),
}
# For each page: its configurations and its commands. They are run below, or in test_tutorials.py and test_day_after.py.
COVERED = {
    "README.md": (0, 1),
    "choosing-a-filter.md": (0, 1),
    "configuration.md": (1, 0),
    "clusters.md": (1, 0),
    "cycling.md": (1, 6),
    "emulators.md": (1, 0),
    "extending.md": (1, 0),
    "families.md": (5, 1),
    "forecasts.md": (2, 2),
    "getting-started.md": (0, 2),
    "inversion.md": (1, 2),
    "observations.md": (1, 2),
    "offline.md": (4, 3),
    "performance.md": (0, 1),
    "raven.md": (1, 5),
    "sweeps.md": (2, 0),
    "tuning.md": (0, 1),
    "veros.md": (1, 4),
}


def configurations(page):
    return [tomllib.loads(block) for block in blocks(PAGES[page], "toml")]


def commands(page):
    lines = (
        part.strip() for block in blocks(PAGES[page], "sh") for part in re.split(r"\n|&&", re.sub(" #.*", "", block))
    )
    return [x for x in lines if x.startswith(("jaxmfenkf", "python aquifer")) and "--scheduler" not in x]


@pytest.fixture
def shell(cli):
    def run(line):
        program, *words = shlex.split(line)
        if program == "python":
            return subprocess.run([sys.executable, *words], check=True)
        shorter = next((more for start, more in SHORTER.items() if " ".join(words).startswith(start)), [])
        outcome = cli(*words, *shorter)
        assert outcome.exit_code == 0, f"{line}\n{outcome.stderr}"

    return run


def written(settings, name="c.toml"):
    Path(name).write_text(tomli_w.dumps(settings))
    return name


def write_members(pattern, make, shifts=lookalikes.SHIFTS):
    for number, shift in enumerate(shifts):
        (path := Path(pattern.replace("*", f"{number + 1:03}"))).parent.mkdir(parents=True, exist_ok=True)
        make(shift).to_netcdf(path)


def write_table(path, **columns):
    pd.DataFrame(columns, index=[0]).to_csv(path, index=False)


def test_no_snippet_is_left_out():
    found = {page: (len(configurations(page)), len(commands(page))) for page in PAGES}
    assert {page: counts for page, counts in found.items() if any(counts)} == COVERED


@pytest.mark.parametrize(("page", "example"), [("cycling", "aquifer"), ("raven", "raven"), ("veros", "veros")])
def test_a_tutorial_shows_its_example_as_it_is(page, example):
    assert configurations(f"{page}.md") == [tomllib.loads((ROOT / f"examples/{example}.toml").read_text())]


@slow
@pytest.mark.parametrize("page", ["README.md", "getting-started.md", "tuning.md", "choosing-a-filter.md"])
def test_commands_on_the_presets(page, shell):
    for line in ["jaxmfenkf examples", *commands(page)]:
        shell(line)
    assert [*Path().glob("*/**/*.png")]


@slow
def test_configurations_of_the_presets(shell):
    shell(f"jaxmfenkf run {written(*configurations('configuration.md'))}")
    small = {"problem": {"model": "lorenz63", "cycles": 4, "spinup": 1}, "filter": {"kind": "enkf"}}
    shell(f"jaxmfenkf sweep {written(configurations('sweeps.md')[0] | small)}")
    assert len(pd.read_csv("results/sweep/sweep.csv")) == 27


@slow
@needs_modflow
def test_the_aquifer(examples, shell):
    (shown,), (cluster,) = configurations("cycling.md"), configurations("clusters.md")
    for line in [*commands("cycling.md")[1:], *commands("inversion.md")]:
        shell(line)
    shell(f"jaxmfenkf inspect {written(shown | cluster)}")
    assert Path("planned/planned.toml").exists() and Path("fitted/posterior.nc").exists()


@slow
@pytest.mark.parametrize(
    ("index", "make", "row"),
    [
        (0, lookalikes.wrf, {"pressure": 75000, "value": 6}),
        (1, lookalikes.nemo, {"depth": 19, "value": 21}),
        (2, lookalikes.roms, {"depth": 40, "value": 17}),
        (3, lookalikes.mom6, {"depth": 15, "value": 21}),
        (4, lookalikes.mpas, {"depth": 15, "value": 21}),
    ],
)
def test_a_familys_recipe(index, make, row, shell):
    settings = configurations("families.md")[index]
    first, *others = settings["state"]["fields"]

    def with_all_fields(shift):
        state = make(shift)
        return state.assign({name: state[first] + shift for name in others if name not in state})

    write_members(settings["state"]["ensemble"], with_all_fields)
    if "grid" in settings["state"]:
        Path("grid.nc").rename(settings["state"]["grid"])
    (source,) = settings.setdefault("observations", [{"path": "o.csv", "field": first, "error": 0.3}])
    write_table(source["path"], **lookalikes.PLACE, **row)
    shell(f"jaxmfenkf analyse {written(settings)} --out o")
    assert xr.load_dataset("o/observations.nc")["status"].values.tolist() == ["used"]
    if make is lookalikes.nemo:
        make(0.0).to_netcdf("restart.nc")
        shell(*commands("families.md"))


def ocean(shift, step=1):
    axes = {"depth": [0.0, 30, 200], "lat": np.arange(42.0, 47, step), "lon": np.arange(-126.0, -121, step)}
    zeros = np.zeros([len(axis) for axis in axes.values()])
    fields = {name: (list(axes), zeros + shift + x) for name, x in {"temp": 12, "salt": 35, "u": 3, "v": 4}.items()}
    return xr.Dataset(fields, axes).expand_dims(time=[np.datetime64("2024-03-02", "ns")])


AT_SEA = {"time": "2024-03-02", "lon": -124.3, "lat": 44.6, "depth": 5}


@slow
def test_one_analysis(shell):
    whole, _, sources, levels = configurations("offline.md")
    write_members("members/*.nc", ocean)
    write_table("buoys.txt", **AT_SEA, WTMP=12.5)
    written(whole, "analyse.toml")
    for line in commands("offline.md"):
        shell(line)

    Path("ops.py").write_text("import numpy as np\ndef speed(u, v): return np.hypot(u, v)")
    Path("hofx").mkdir()
    for number, shift in enumerate(lookalikes.SHIFTS):
        write_table(f"hofx/{number + 1:03}.csv", value=5 + shift)
    for name in ("speeds.csv", "radiances.csv"):
        write_table(name, **AT_SEA, value=5.5)
    shell(f"jaxmfenkf analyse {written(whole | sources)} --out others")

    for name in ("twin", "free"):
        write_members(f"coarse/{name}_*.nc", lambda shift: ocean(shift, step=2))
    shell(f"jaxmfenkf analyse {written(whole | levels)} --out levels")
    for name in ("day-1", "others", "levels"):
        assert (xr.load_dataset(f"{name}/observations.nc")["status"] == "used").all()


IDEAS = """
import jax.numpy as jnp, numpy as np, jaxmfenkf as mf
class Damped(mf.EnKF): pass
def taper(distance): return jnp.exp(-distance)
def problem():
    model = mf.models.StepModel(lambda state, _: state, mf.Fields({"k": mf.Grid(9), "ice": mf.Grid(9)}))
    initial = np.random.default_rng(0).normal(size=(5, 18))
    return mf.Problem(model, mf.Observations(np.ones((4, 18))), interval=1, initial=initial)
"""


@slow
def test_a_filter_of_ones_own(shell):
    Path("ideas.py").write_text(IDEAS)
    shell(f"jaxmfenkf run {written(*configurations('extending.md'))} --set problem.model=ideas:problem")
    assert Path("results/run/result.nc").exists()


SEA = """
import xarray as xr, jaxmfenkf as mf
def problem():
    states = xr.concat([xr.load_dataset(f"members/00{n}.nc").squeeze(drop=True) for n in range(1, 5)], "member")
    fields = mf.Fields.from_xarray(states.isel(member=0))
    return mf.Problem(mf.models.StepModel(lambda state, _: state, fields), interval=1, initial=fields.pack(states))
"""


@slow
def test_sources_of_a_run(shell, cli):
    (settings,) = configurations("observations.md")
    write_members("members/*.nc", lambda shift: ocean(shift).isel(depth=0, drop=True))
    Path("sea.py").write_text(SEA)
    Path("buoy.txt").write_text("#YY MM DD hh mm WTMP ATMP\n2024 03 02 00 00 12.5 9\n2024 03 03 00 00 999 9\n")
    floats = pd.DataFrame([AT_SEA | {"TEMP_ADJUSTED": 12.4, "TEMP_ADJUSTED_QC": 1}]).astype({"time": "M8[ns]"})
    floats.to_xarray().set_coords(list(AT_SEA)).drop_vars("index").to_netcdf("floats.nc")
    for line in commands("observations.md"):
        shell(line)
    words = sets("problem.model=sea.py:problem", "filter.kind=enkf")
    outcome = cli("run", written(settings), *words, "--out", "o")
    assert outcome.exit_code == 0, outcome.stderr
    assert xr.load_dataset("o/observations.nc")["value"].values.tolist()[0] == 12.5


PROGRAM = f"""#!{sys.executable}
import shutil, sys, netCDF4
name = shutil.copy("input.nc", "output.nc") if sys.argv[1:] else "restart.nc"
with netCDF4.Dataset(name, "a") as state:
    state["head"][:] = 0.9 * state["head"][:] + 0.1 * state["logk"][:] + sum(map(float, sys.argv[1:]))
"""


@pytest.fixture
def program(cli):
    axes = dict.fromkeys("yx", 100.0 * np.arange(8))
    state = xr.Dataset({name: (("y", "x"), np.full((8, 8), 1.6)) for name in ("head", "logk")}, axes)
    Path("run").mkdir()
    for name in ("input", "restart"):
        state.to_netcdf(f"run/{name}.nc")
    Path("run/model").write_text(PROGRAM)
    Path("run/model").chmod(0o755)
    write_table("wells.csv", x=300, y=300, value=1.65)


@slow
def test_a_program_is_fitted(program, shell):
    shell(f"jaxmfenkf invert {written(*configurations('inversion.md'))} --out o")
    assert Path("o/posterior.nc").exists()


@slow
def test_a_program_gets_an_emulator(program, shell):
    (settings,) = configurations("emulators.md")
    settings["model"]["folder"] = "run"
    settings["model"]["levels"][0] |= {"cycles": 20, "steps": 200}
    pd.DataFrame({"time": range(1, 23), "x": 300, "y": 300, "value": 1.6}).to_csv("wells.csv", index=False)
    state = {"ensemble": "run/restart.nc", "perturb": {"size": {"head": 0.5, "logk": 0.5}, "length": 300}}
    rest = {"state": state, "cycle": {"start": 0, "end": 22, "interval": 1}, "filter": {"members": 3}}
    sources = [{"path": "wells.csv", "field": "head", "error": 0.1}]
    shell(f"jaxmfenkf cycle {written(settings | rest | {'observations': sources})} --out o")
    assert Path("o/emulator.nc").exists()
