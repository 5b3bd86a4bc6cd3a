"""The scores that DAPPER 1.7.1 states for its presets. They are means of each cycle's RMSE."""

import sys

import jax
import pytest
from support import ROOT

import jaxmfenkf as mf

sys.path.append(str(ROOT / "bench"))
from published import SET_UPS


@pytest.mark.slow
@pytest.mark.parametrize("name", SET_UPS)
def test_a_published_score_is_met_within_a_tenth(name):
    set_up = SET_UPS[name]
    result = mf.assimilate(set_up.filter, set_up.problem(cycles=5000), jax.random.key(0), keep=())
    print(f"{name}: {result.mean_rmse:.3f}")
    assert float(result.mean_rmse) == pytest.approx(set_up.published, rel=0.1)
