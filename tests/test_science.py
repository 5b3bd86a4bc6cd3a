"""Long runs against published figures. Each prints what it measured: pytest -m slow -s"""

import json
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from support import ROOT, sets

import jaxmfenkf as mf
from jaxmfenkf.models import DAY, QG

pytestmark = pytest.mark.slow

SEEDS = "run.seeds=[0, 1, 2]"
LETKF = {"update": "transform", "rotate": True, "localization": 4.0, "taper": "gaspari-cohn"}


def command(folder, *words, overrides=()):
    words = [*map(str, words), *sets(*overrides), "--json"]
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "jaxmfenkf", *words], cwd=folder, capture_output=True, text=True)
    assert done.returncode in (0, 3), done.stderr
    print(*words, done.stdout)
    return json.loads(done.stdout) | {"wall": time.perf_counter() - began}


def test_a_free_run_of_20000_days_is_finite_and_has_four_mean_gyres():
    states = mf.trajectory(QG(), np.zeros((127, 63), np.float32), 10 * DAY, 2000)
    assert np.isfinite(states).all()
    profile = states[100:].mean(axis=(0, 2))
    signs = np.sign(profile[np.abs(profile) > 0.1 * np.abs(profile).max()])
    print("zonal mean of ψ, south to north:", profile[7::16].round(2))
    assert np.count_nonzero(np.diff(signs)) == 3


@pytest.mark.parametrize(
    ("preset", "options", "published", "tolerance"),
    [
        ("lorenz96", {"members": 40, "inflation": 1.06}, 0.22, 0.015),
        ("lorenz96", {"members": 28, "inflation": 1.08}, 0.24, 0.015),
        ("lorenz96", {"members": 40, "inflation": 1.01, "update": "deterministic"}, 0.18, 0.015),
        ("lorenz96", {"members": 24, "inflation": 1.013, "update": "transform", "rotate": True}, 0.18, 0.015),
        ("lorenz96", {"members": 7, "inflation": 1.04, **LETKF}, 0.22, 0.015),
        ("lorenz63", {"members": 100, "inflation": 1.01}, 0.56, 0.06),
    ],
)
def test_dappers_published_scores(preset, options, published, tolerance):
    problem = getattr(mf.presets, preset)(cycles=3000, spinup=400)
    filter = mf.EnKF(inflate="analysis", **options)
    scores = [float(mf.assimilate(filter, problem, jax.random.key(seed), keep=()).mean_rmse) for seed in range(3)]
    print(preset, options, np.round(scores, 3))
    assert np.mean(scores) == pytest.approx(published, abs=tolerance)


@pytest.fixture(scope="module")
def large_enkf(tmp_path_factory):
    return command(tmp_path_factory.mktemp("enkf"), "run", overrides=[SEEDS, "filter.kind=enkf", "filter.members=40"])


def test_four_members_match_forty_in_both_precisions(large_enkf, tmp_path):
    single, double = (command(tmp_path, "run", overrides=[SEEDS, f"run.precision=float{bits}"]) for bits in (32, 64))
    small = command(tmp_path, "run", overrides=[SEEDS, "filter.kind=enkf"])
    assert single["rmse"] < 1.2 * large_enkf["rmse"]
    assert all(seed["diverged_at"] or seed["lost"] for seed in small["seeds"])
    assert abs(single["rmse"] - double["rmse"]) < np.ptp([seed["rmse"] for seed in single["seeds"]])


def test_the_best_filter_beats_forty_members_and_knows_its_error(large_enkf, tmp_path):
    best = command(tmp_path, "run", ROOT / "examples/best.toml", overrides=[SEEDS])
    assert best["rmse"] <= 0.9 * large_enkf["rmse"]
    assert 0.8 <= best["spread"] / best["rmse"] <= 1.25


def test_one_anchored_member_is_enough_and_knows_its_error(tmp_path):
    anchored = command(tmp_path, "run", ROOT / "examples/anchored.toml", overrides=[SEEDS])
    assert anchored["rmse"] <= 0.190
    assert 0.9 <= anchored["spread"] / anchored["rmse"] <= 1.1


@pytest.fixture(scope="module")
def landscape(tmp_path_factory):
    """The best cell of a sweep on the tuner's seed, scored on the fresh seeds that the tuned filter is scored on."""
    folder = tmp_path_factory.mktemp("sweep")
    outcome = command(folder, "sweep", ROOT / "examples/sweep.toml", overrides=["run.seeds=[0]"])
    print(f"the sweep took {outcome['wall']:.0f} s")
    cell = [f"{key}={value}" for key, value in outcome["best"]["parameters"].items()]
    return command(folder, "run", overrides=[*cell, "run.seeds=[1, 2]"])["rmse"]


@pytest.mark.parametrize("start", [1.02, 1.25])
@pytest.mark.parametrize(("objective", "margin"), [("rmse", 1.05), ("misfit", 1.1)])
def test_tuning_comes_close_to_the_best_cell_of_a_sweep(landscape, start, objective, margin, tmp_path):
    overrides = [f"filter.inflation={start}", f"filter.levels.0.inflation={start}", f"tune.objective={objective}"]
    tuned = command(tmp_path, "tune", overrides=overrides)
    print(f"tuning took {tuned['wall']:.0f} s")
    assert tuned["rmse_after"] <= margin * landscape


def test_adaptive_inflation_needs_no_tuning(landscape, tmp_path):
    overrides = [SEEDS, "filter.adaptive=true", "filter.inflation=1", "filter.levels.0.inflation=1"]
    assert command(tmp_path, "run", overrides=overrides)["rmse"] <= 1.15 * landscape
