import runpy
from pathlib import Path

import pytest
from support import ROOT, summary

import jaxmfenkf as mf

pytestmark = pytest.mark.manual
EXAMPLES = ROOT / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / name))["main"]()


@pytest.mark.slow
def test_the_mfenkf_beats_the_enkf_on_an_own_model():
    results = run("own_model.py")
    assert results["MFEnKF"].rmse < 0.3 < 1 < results["EnKF"].rmse


@pytest.mark.slow
def test_an_external_program():
    history = run("external_program.py").history
    assert history.error[-1] < 0.05 < 0.3 < history.forecast_error[0]


def test_estimating_a_parameter():
    rho, deviation = run("estimate_parameter.py")
    assert abs(rho - 28) < min(1, 3 * deviation)


def test_a_table_with_gaps_and_no_truth(cli):
    result = summary(cli("run", EXAMPLES / "river.toml", "--json"))
    assert result["rmse"] is None and 0.6 < result["innovation_ratio"] < 1.5
    assert result["observations"]["rejected"] == 1 and result["observations"]["missing"] > 100


def test_an_own_model_from_a_configuration():
    filter, problem = mf.build(EXAMPLES / "own_model.toml")
    assert (problem.model.shape, filter.levels[0].model.shape) == ((96,), (36,))


def test_the_examples_are_copied_and_edits_are_kept(cli):
    assert "jaxmfenkf examples" in cli("run", "examples/best.toml").stderr
    assert [cli("examples").exit_code for _ in range(2)] == [0, 0]
    assert Path("examples/best.toml").read_bytes() == (EXAMPLES / "best.toml").read_bytes()
    Path("examples/best.toml").write_text("# mine")
    assert cli("examples").exit_code == 2 and Path("examples/best.toml").read_text() == "# mine"
