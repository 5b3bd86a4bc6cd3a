"""The examples on measured data."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
from support import KEY, ROOT, summary

import jaxmfenkf as mf

pytestmark = pytest.mark.slow


def exact_kalman(problem):
    """Damped persistence is linear. Its covariance is kept as a factor, in the span of the shocks and the start."""
    fields, parameters, locations = problem.model.grid, problem.model.parameters, problem.observations.locations
    seasons, shocks = (fields.pack({"sst": parameters[name]}) for name in ("seasons", "shocks"))
    damping, start = float(parameters["damping"]), np.asarray(problem.initial, float)
    observed = locations.nodes[np.arange(200), locations.weights.argmax(axis=1)]
    anomaly, covariance, means = start.mean(axis=0) - seasons[-1], np.cov(start.T), []
    for cycle, values in enumerate(problem.observations.values):
        anomaly, covariance = damping * anomaly, damping**2 * covariance + shocks.T @ shocks
        gain = np.linalg.solve(covariance[np.ix_(observed, observed)] + 0.3**2 * np.eye(200), covariance[observed]).T
        anomaly = anomaly + gain @ (values - (seasons[cycle % 12] + anomaly)[observed])
        covariance = covariance - gain @ covariance[observed]
        means.append(seasons[cycle % 12] + anomaly)
    return np.array(means)


def test_forty_members_come_close_to_the_exact_filter_on_ostia():
    example = runpy.run_path(str(ROOT / "examples/ostia.py"))
    scores, problem = example["main"](seed=1), example["make_problem"](seed=1)
    exact = example["unobserved_rmse"](problem, exact_kalman(problem))
    print(f"the exact filter: {exact:.3f} K")
    assert scores["EnKF, 40 members"] < min(1.05 * exact, scores["climatology"])
    assert scores["MFEnKF, 10 + 40 coarse"] < scores["EnKF, 10 members"]


def test_the_rivers_forecasts_beat_the_model_alone_and_persistence():
    scores = runpy.run_path(str(ROOT / "examples/leaf_river.py"))["main"]()
    assert scores.pop("filter") < min(scores.values())


def test_ostia_from_files_alone_is_the_run_from_python(cli):
    assert cli("examples").exit_code == 0
    subprocess.run([sys.executable, "ostia_files.py"], cwd="examples", check=True)
    from_files = summary(cli("run", "examples/ostia.toml", "--set", "run.precision=float64", "--json"))
    problem = runpy.run_path("examples/ostia.py")["make_problem"]()
    from_python = mf.assimilate(
        mf.EnKF(members=40, update="deterministic", inflation=1.2, localization=1000), problem, KEY
    )
    assert from_files["counts"]["used"] == from_files["counts"]["withheld"] == 18 * 200
    assert from_files["rmse"] == pytest.approx(float(from_python.rmse), rel=1e-3)
