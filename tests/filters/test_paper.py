"""The engine against the paper's analysis, as the manual prints it."""

import jax.numpy as jnp
import numpy as np
from support import KEY, PAGES, blocks, still, subspace_level

import jaxmfenkf as mf


def test_the_manuals_lines_are_the_default_mfenkf():
    namespace = {}
    exec(blocks(PAGES["method.md"], "python")[0], namespace)
    rng = np.random.default_rng(0)
    level, lift, project = subspace_level(9, 4, members=8)
    x, control, u = rng.normal(size=(5, 9)), rng.normal(size=(5, 4)), rng.normal(size=(8, 4))
    values, draws = rng.normal(size=3), [rng.normal(size=(count, 3)) for count in (5, 8)]
    draws = [own - own.mean(axis=0) for own in draws]

    def observe(states):
        return jnp.tanh(states[..., ::3]) + states[..., 1::3] ** 2

    class WithGivenDraws(mf.MFEnKF):
        def perturbations(self, noise, key, sizes):
            return draws

    filter = WithGivenDraws(members=5, levels=[level])
    state = filter.init(mf.Problem(still(9), initial=x), KEY).with_parts([x, control, u])
    analysed, _ = filter.analyse(state, mf.Observation(values, operator=observe, error=0.7), KEY)

    maps = {"lift": lambda u: u @ lift.T, "project": lambda x: x @ project.T}
    noise = {"noise_x": draws[0], "noise_u": 3**0.5 * draws[1]}  # The paper's approach (i) gives U the variance 3R.
    expected = namespace["mfenkf_analysis"](x, control, u, values, 0.49 * np.eye(3), observe, **maps, **noise)
    for found, own in zip(analysed.parts, expected, strict=True):
        np.testing.assert_allclose(found, own, atol=1e-12)
