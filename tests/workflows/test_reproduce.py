from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.legend import Legend
from support import summary

from jaxmfenkf.workflows import reproduce
from jaxmfenkf.workflows.grid import SweepGrid


def test_the_energy_table_and_that_other_results_are_not_overwritten(cli):
    result = summary(cli("reproduce", "energy", "--json"))
    assert list(result["energy"]) == ["10", "25", "50", "100"]
    np.testing.assert_allclose(pd.read_csv("results/energy/energy.csv")["energy"], list(result["energy"].values()))
    assert cli("reproduce", "energy", "--set", "problem.seed=0", "--set", "problem.cycles=60").exit_code == 2
    assert "Did you mean 'energy'" in cli("reproduce", "enrgy").stderr


@pytest.mark.parametrize(("name", "runs"), [("comparison", 1200), ("rank", 183), ("histograms", 110)])
def test_each_figure_has_the_papers_grid_and_shows_a_diverged_cell(name, runs, cli, monkeypatch):
    """The grids and the drawing, on made-up scores. The runs themselves are sweeps, which are tested as such."""
    from jaxmfenkf.workflows.sweep import _dataset

    def made_up(settings, **options):
        grid, kl = SweepGrid.of(settings), dict.fromkeys(["kl_principal", "kl_control_0", "kl_ancillary_0"], 0.1)
        scores = [{"rmse": 0.2 + run / 99, "diverged_at": 0, **kl} for run in range(len(grid.points) * len(grid.seeds))]
        return _dataset(grid, [{"rmse": np.nan, "misfit": np.nan, "diverged_at": 5}, *scores[1:]], {})

    figures = []
    monkeypatch.setattr(reproduce, "sweep", made_up)
    monkeypatch.setattr(reproduce, "save", lambda figure, *_: figures.append(figure))
    outcome = cli("reproduce", name, "--full", "--json")
    first = summary(outcome)["rows"][0]
    assert f"Cost: This is {runs} runs" in outcome.stderr
    assert (first["rmse"], first["diverged"]) == (None, 1) and Path(f"results/{name}/{name}.csv").exists()
    assert any("diverged" in text.get_text() for text in figures[0].findobj(lambda x: hasattr(x, "get_text")))
    keys = [key for legend in figures[0].findobj(Legend) for key in legend.legend_handles]
    assert len({(to_hex(key.get_color()), key.get_marker()) for key in keys}) == len(keys)
