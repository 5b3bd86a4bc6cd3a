import numpy as np
import pytest

import jaxmfenkf as mf
from jaxmfenkf.programs.acceptance import check_values, wild_members


@pytest.mark.parametrize("code", [np.nan, np.inf, -1e30, 1e30, 9.96921e36])
def test_codes_are_no_values(code):
    check_values(np.array([0, -1e12]), "h")
    with pytest.raises(mf.InputError, match="h has NaN or no value in 1 places"):
        check_values(np.array([1, code]), "h")


def test_wild_members_do_not_hide_each_other_and_a_heavy_tail_is_not_wild():
    rng = np.random.default_rng(0)
    for _ in range(200):
        assert not wild_members(rng.lognormal(0, 1.5, (20, 3)), np.zeros(3))
    values = rng.normal(size=(9, 3))
    values[2, 1], values[5, 0], values[6, 0] = 1e5, -1e6, 1e9
    assert wild_members(values, np.ones(3)) == {2: 1, 5: 0, 6: 0}
