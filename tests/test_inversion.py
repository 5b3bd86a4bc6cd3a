"""Inversion, against the exact posterior of linear models."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import KEY, ROOT, covariance, sets, summary, white

import jaxmfenkf as mf
from jaxmfenkf.inversion import update
from jaxmfenkf.observations.noise import Noise

RNG = np.random.default_rng(0)
MATRIX, VALUES, PRIOR = RNG.normal(size=(6, 3)), RNG.normal(size=6), white(40, 3)


def linear(x):
    return MATRIX @ x


def in_jax(x):
    return jnp.matmul(MATRIX, x)


def posterior(noise, rows=slice(None)):
    gain = MATRIX[rows].T @ np.linalg.inv(MATRIX[rows] @ MATRIX[rows].T + noise[rows][:, rows])
    return gain @ VALUES[rows], np.eye(3) - gain @ MATRIX[rows]


def test_it_tends_to_the_exact_posterior_at_the_monte_carlo_rate():
    noise, errors = 0.5 * np.eye(6) + 0.2, []
    mean, spread = posterior(noise, slice(1, None))
    for members in (50, 800):
        found = [
            mf.invert(
                in_jax,
                np.random.default_rng(x).normal(size=(members, 3)),
                [np.nan, *VALUES[1:]],
                jax.random.key(x),
                covariance=noise,
            )
            for x in range(12)
        ]
        errors.append(
            np.sqrt(
                [
                    np.mean([(x.mean - mean) ** 2 for x in found]),
                    np.mean([(covariance(x.ensemble) - spread) ** 2 for x in found]),
                ]
            )
        )
    assert np.all((errors[0] / errors[1] > 2.5) & (errors[0] / errors[1] < 6.5)) and errors[1].max() < 0.03


def test_one_round_is_iterative_ensemble_smoothers():
    from iterative_ensemble_smoother import ESMDA

    observation, predicted = mf.Observation(VALUES, error=np.linspace(0.2, 1, 6)), np.sin(PRIOR @ MATRIX.T)
    solved = update.solve(
        predicted, np.ones(40, bool), VALUES, Noise.of(observation), np.float64(1), jax.random.fold_in(KEY, 1)
    )
    theirs = ESMDA(observation.error**2, VALUES, alpha=1)
    theirs.prepare_assimilation(
        Y=predicted.T, truncation=1.0, observation_perturbations=(np.asarray(solved.innovations) + predicted - VALUES).T
    )
    ours = mf.invert(lambda x: np.sin(linear(x)), PRIOR, VALUES, KEY, error=observation.error, rounds=1)
    np.testing.assert_allclose(ours.ensemble, theirs.assimilate_batch(X=PRIOR.T).T, atol=1e-10)


@pytest.mark.parametrize("options", [{}, {"localization": "adaptive"}, {"cheap": True}], ids=str)
def test_numpy_and_jax_agree_and_units_do_not_matter(options):
    units, scales = np.array([1e-12, 1, 1e9]), 10.0 ** np.arange(-9, 9, 3)

    def run(forward, units, scales):
        cheap = {"cheap": lambda x: scales * forward(x / units + 0.1 * (x / units) ** 2)} if "cheap" in options else {}
        return mf.invert(
            lambda x: scales * forward(x / units),
            PRIOR * units,
            scales * VALUES,
            KEY,
            error=0.5 * scales,
            **options | cheap,
        )

    plain, scaled = run(linear, 1, np.ones(6)), run(in_jax, units, scales)
    np.testing.assert_allclose(np.asarray(scaled.ensemble) / units, plain.ensemble, atol=1e-8)
    assert plain.runs == scaled.runs == ([20, 160] if "cheap" in options else [160])
    np.testing.assert_allclose(plain.mean, posterior(0.25 * np.eye(6))[0], atol=0.25)


def test_a_taper_multiplies_the_gain_in_slabs_too(monkeypatch):
    monkeypatch.setattr(update, "_SLAB_ENTRIES", 10)
    taper = RNG.uniform(size=(3, 6))
    found = mf.invert(linear, PRIOR, VALUES, KEY, error=0.5, rounds=1, localization=taper)
    np.testing.assert_allclose(
        found.mean, taper * (MATRIX.T @ np.linalg.inv(MATRIX @ MATRIX.T + 0.25 * np.eye(6))) @ VALUES
    )


def test_gradients():
    def loss(scale):
        found = mf.invert(
            lambda x: jnp.sin(scale * in_jax(x)),
            PRIOR,
            VALUES,
            KEY,
            error=scale,
            rounds=2,
            cheap=lambda x: 0.6 * scale * in_jax(x),
        )
        return jnp.sum(found.mean**2)

    assert jax.grad(loss)(0.5) == pytest.approx(float(loss(0.5 + 1e-6) - loss(0.5 - 1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("cheap", [None, in_jax])
def test_the_gradient_outlives_a_dropped_member(cheap):
    edge = np.sort(PRIOR[:5, 0])[:2].mean()  # Of the first five, one lies beyond it.
    prior = PRIOR[(PRIOR[:, 0] > edge) | (np.arange(40) < 5)]

    def fit(scale):
        def forward(x):
            return scale * in_jax(x) + 0.1 * jnp.sqrt(scale * (x[0] - edge))

        return mf.invert(forward, prior, VALUES, KEY, error=3.0, rounds=1, cheap=cheap, full_runs=12)

    def loss(scale):
        return jnp.sum(fit(scale).mean ** 2)

    assert fit(0.5).failed == 1
    assert jax.grad(loss)(0.5) == pytest.approx(float(loss(0.5 + 1e-6) - loss(0.5 - 1e-6)) / 2e-6, rel=1e-5)


def test_failures_are_dropped_and_counted_and_too_many_stop_the_run():
    calls = []

    def fragile(x):
        calls.append(1)
        if len(calls) == 3:
            raise RuntimeError("no convergence")
        return linear(x) * (np.nan if len(calls) == 50 else 1)

    found = mf.invert(fragile, PRIOR, VALUES, KEY, error=0.5)
    assert (found.failed, len(found.ensemble), found.runs) == (2, 38, [len(calls)])
    with pytest.raises(mf.InputError, match="first reason: forward raised ZeroDivisionError"):
        mf.invert(lambda x: 1 / 0, PRIOR, VALUES, KEY, workers=2)


def test_a_dataset_with_land_bounds_and_transforms():
    prior = xr.Dataset({"k": (("x", "member"), np.exp(PRIOR.T) * [[1], [1], [np.nan]]), "s": ("member", PRIOR[:, 2])})
    found = mf.invert(
        lambda p: np.r_[np.log(p["k"][:2]), p["s"]],
        prior,
        [-3, 1, 1.5],
        KEY,
        error=0.05,
        transforms={"k": "log"},
        bounds={"s": (None, 1)},
    )
    np.testing.assert_allclose(np.log(found.mean["k"]), [-3, 1, np.nan], atol=0.05)
    assert found.ensemble["k"].dims == ("member", "x") and found.ensemble["s"].max() == 1


@pytest.mark.parametrize("likeness", [0, 0.75, 0.95])
def test_a_poor_cheap_model_gives_no_confident_wrong_answer(likeness):
    scores = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        (full, other), truth = rng.normal(size=(2, 100, 10)), rng.normal(size=10)
        cheap = likeness * full + (1 - likeness**2) ** 0.5 * other
        found = mf.invert(
            full.dot, rng.normal(size=(60, 10)), full @ truth, jax.random.key(seed), error=0.05, cheap=cheap.dot
        )
        scores.append([np.mean((found.mean - truth) ** 2), found.ensemble.var(axis=0).mean()])
    error, spread = np.sqrt(np.mean(scores, axis=0))
    assert error < 1.5 * spread and (error < 0.2 or likeness < 0.9)


def test_warnings(caplog):
    mf.invert(linear, PRIOR, VALUES, KEY, error=0.5)
    assert not caplog.text
    mf.invert(linear, PRIOR, VALUES + 100, KEY, error=0.5)
    assert "outside all that the prior predicts" in caplog.text and "collapsed" not in caplog.text
    mf.invert(lambda x: x, RNG.normal(size=(8, 50)), np.zeros(50), KEY, error=0.01)
    assert "collapsed" in caplog.text


LINE = """
import os, sys
slope, offset = float(open("slope.txt").read().split()[1]), float(sys.argv[1])
if os.path.exists(sys.argv[2] + "/broken-" + sys.argv[3]):
    sys.exit(1)
open(sys.argv[2] + "/calls", "a").write("x")
open("out.csv", "w").write("value\\n" + "".join(f"{offset + slope * x}\\n" for x in range(4)))
"""


def test_a_program_with_scalars_stops_and_resumes(cli):
    Path("run").mkdir()
    Path("run/line.py").write_text(LINE)
    Path("run/slope.txt").write_text("slope {slope}")
    Path("data.csv").write_text("x,value\n0,1\n1,3\n2,\n3,7\n")
    Path("i.toml").write_text(
        '[model]\nfolder = "run"\ncommand = '
        f"{json.dumps([sys.executable, '-S', 'line.py', '{offset}', str(Path.cwd()), '{round}'])}\n"
        'templates = ["slope.txt"]\nretries = 0\n[[observations]]\npath = "data.csv"\nerror = 0.1\n'
        'predicted = "out.csv"\n'
        "[invert]\nmembers = 20\nrounds = 3\n[invert.priors]\n"
        'slope = { distribution = "lognormal", median = 1.5, deviation = 0.5 }\n'
        'offset = { distribution = "uniform", low = -1, high = 3 }\n'
    )
    assert "never gets other" in cli("invert", "i.toml", *sets("invert.priors.other={mean=0, deviation=1}")).stderr
    Path("broken-2").touch()
    assert summary(cli("invert", "i.toml", "--out", "o", "--json"), 3)["rounds"] == 1
    Path("broken-2").unlink()
    report = summary(cli("invert", "i.toml", "--out", "o", "--resume", "--json"))
    assert report["runs"] == [len(Path("calls").read_text())] == [80] and Path("o/posterior.png").exists()
    assert [report["parameters"][x]["mean"] for x in ("slope", "offset")] == pytest.approx([2, 1], abs=0.1)
    assert xr.load_dataset("o/rounds/0003.nc")["slope"].mean() == pytest.approx(report["parameters"]["slope"]["mean"])


COPY = "import shutil; shutil.copyfile('in.nc', 'out.nc')"


@pytest.mark.slow
def test_a_program_with_a_field_and_a_level(cli):
    for folder, cells in {"fine": 13, "coarse": 7}.items():
        Path(folder).mkdir()
        xr.Dataset({"k": ("x", np.zeros(cells))}, {"x": np.linspace(0, 12, cells)}).to_netcdf(f"{folder}/in.nc")
    Path("data.csv").write_text("x,value\n2,1\n9,-1\n50,3\n")
    program = f'command = {json.dumps([sys.executable, "-S", "-c", COPY])}\nrestart = "in.nc"\nforecast = "out.nc"\n'
    Path("i.toml").write_text(
        f'[model]\nfolder = "fine"\n{program}[[model.levels]]\nfolder = "coarse"\n{program}[[observations]]\n'
        'path = "data.csv"\n'
        'error = 0.1\nfield = "k"\n[invert]\nmembers = 20\nrounds = 2\nlocalization = 4.0\n'
        "priors.k = { mean = 0, deviation = 1, length = 3 }\n"
    )
    assert summary(cli("invert", "i.toml", "--out", "o", "--json"))["runs"] == [15, 60]
    np.testing.assert_allclose(xr.load_dataset("o/posterior.nc")["k"][[2, 9]], [1, -1], atol=0.1)


@pytest.mark.slow
def test_the_leaf_river_is_fitted_for_years_that_it_did_not_see():
    scores = runpy.run_path(str(ROOT / "examples/leaf_river_invert.py"))["main"]()
    assert scores["fitted"] < 0.8 * scores["prior"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed: conda-forge has it as modflow6")
def test_modflow_is_calibrated(cli, examples, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    twin = runpy.run_path("aquifer_twin.py")
    twin["start"](1)
    report = summary(cli("invert", "aquifer_invert.toml", "--out", "o", "--json"))
    before, after = twin["score"]("fine/restart.nc"), twin["score"]("o/posterior.nc")
    print(report, before, after)
    assert after < 0.5 * before and report["misfits"][-1] < 2
