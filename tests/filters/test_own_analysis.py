"""Whole analyses: a user's own, the serial EAKF and the rank histogram filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import KEY, covariance, kalman, linear_model, still

import jaxmfenkf as mf
from jaxmfenkf import stages

RNG = np.random.default_rng(0)
STEP = 0.7 * np.eye(6) + 0.3 * np.roll(np.eye(6), 1, axis=0)
FIRST = RNG.normal(size=(9, 6))
VALUES = RNG.normal(size=(4, 3))
SEEN = [0, 2, 3]
ERRORS = np.array([0.5, 1.0, 0.7])


class Denkf(stages.Analysis):
    """Sakov and Oke (2008), as a user would write it."""

    damping: jax.Array

    def __call__(self, ensemble, context):
        mean = ensemble.mean(axis=0, keepdims=True)
        expected = context.predicted.mean(axis=0, keepdims=True)
        a, b = ensemble - mean, context.predicted - expected
        innovations = context.weights(to="values") * (b.T @ b) + (len(a) - 1) * jnp.diag(context.error**2)
        gain = jnp.linalg.solve(innovations, context.weights() * (b.T @ a))
        return ensemble + (context.values[None] - expected - self.damping * b) @ gain


def ring(values=VALUES, boundary="periodic", **errors):
    observations = mf.Observations(values, indices=SEEN, **(errors or {"error": ERRORS}))
    model = linear_model(STEP, mf.Grid(6, boundary=boundary))
    return mf.Problem(model, observations, interval=1.0, initial=FIRST, truth=np.zeros((5, 6)))


def test_a_users_analysis_gets_inflation_localization_gaps_and_scores():
    values = VALUES.copy()
    values[1, 0] = values[2] = np.nan
    values[3, 1] = 40
    options = {"members": 9, "inflation": 1.1, "localization": 1.0, "outlier_threshold": 5.0}
    own = mf.assimilate(mf.EnKF(update=Denkf(jnp.array(0.5)), **options), ring(values, "open"), KEY)
    built_in = mf.assimilate(mf.EnKF(update="deterministic", **options), ring(values, "open"), KEY)
    np.testing.assert_allclose(own.state.ensemble, built_in.state.ensemble, atol=1e-10)
    np.testing.assert_allclose(own.history.misfit, built_in.history.misfit, atol=1e-10)
    assert own.history.rejected.tolist() == [0, 0, 0, 1]
    assert own.history.missing.tolist() == [0, 1, 3, 0]


def test_a_users_analysis_is_swept_and_differentiated():
    def rmse(damping):
        return mf.assimilate(mf.EnKF(members=9, update=Denkf(damping)), ring(), KEY).rmse

    dampings = jnp.array([0.499, 0.5, 0.501])
    scores = jax.vmap(rmse)(dampings)
    assert float(jax.grad(rmse)(dampings[1])) == pytest.approx(float(scores[2] - scores[0]) / 0.002, rel=1e-4)


def test_an_analysis_of_the_wrong_shape_is_named():
    class Mean(stages.Analysis):
        def __call__(self, ensemble, context):
            return ensemble.mean(axis=0)

    with pytest.raises(mf.InputError, match="Mean"):
        mf.assimilate(mf.EnKF(members=9, update=Mean()), ring(), KEY)


@pytest.mark.parametrize("noise", [np.diag(ERRORS**2), 0.3 * np.eye(3) + 0.2])
def test_the_serial_filter_is_the_kalman_filter(noise):
    result = mf.assimilate(mf.EnKF(members=9, update="serial"), ring(covariance=noise), KEY)
    mean, expected = kalman(FIRST.mean(axis=0), covariance(FIRST), STEP, np.eye(6)[SEEN], noise, VALUES)[1][-1]
    np.testing.assert_allclose(result.mean[-1], mean, atol=1e-10)
    np.testing.assert_allclose(covariance(result.state.ensemble), expected, atol=1e-10)


def test_the_localized_serial_filter_is_andersons_loop():
    filter = mf.EnKF(members=9, update="serial", localization=1.0)
    problem = ring()
    analysed, _ = filter.analyse(filter.init(problem, KEY), problem.observations.record(1), KEY)

    members = FIRST.copy()
    for index, value, error in zip(SEEN, VALUES[0], ERRORS, strict=True):
        prior = members[:, index]
        variance = 1 / (1 / prior.var(ddof=1) + 1 / error**2)
        mean = variance * (prior.mean() / prior.var(ddof=1) + value / error**2)
        increments = mean + np.sqrt(variance / prior.var(ddof=1)) * (prior - prior.mean()) - prior
        distances = np.abs((np.arange(6) - index + 3) % 6 - 3)
        regression = covariance(prior[:, None], members)[0] / prior.var(ddof=1)
        members = members + np.outer(increments, np.exp(-(distances**2) / 2) * regression)
    np.testing.assert_allclose(analysed.ensemble, members, atol=1e-10)


def test_an_anchored_filter_with_a_perfect_level_takes_a_whole_analysis_too():
    problem = ring()
    level = mf.Level(problem.model, project=np.eye(6), lift=np.eye(6), members=9)
    anchored = mf.assimilate(mf.AnchoredEnKF(members=1, levels=[level], update="serial"), problem, KEY)
    plain = mf.assimilate(mf.EnKF(members=9, update="serial"), problem, KEY)
    np.testing.assert_allclose(anchored.mean, plain.mean, atol=1e-10)


def analysed_once(update, members, grid, observation):
    filter = mf.EnKF(members=len(members), update=update)
    state = filter.init(mf.Problem(still(grid), initial=members), KEY)
    return np.asarray(filter.analyse(state, observation, KEY)[0].ensemble)


QUANTILES = (np.arange(400) + 0.5) / 400


@pytest.mark.parametrize(
    ("prior", "value", "error"), [(stats.norm(1, 2), 3.0, 1.0), (stats.gamma(2), 0.5, 1.5), (stats.gamma(2), 4.0, 0.7)]
)
def test_the_rank_histogram_filter_gives_bayes_posterior(prior, value, error):
    members = prior.ppf(QUANTILES)[:, None]
    found = analysed_once("rank-histogram", members, 1, mf.Observation([value], error=error))[:, 0]
    x = np.linspace(-10, 20, 30001)
    posterior = np.cumsum(prior.pdf(x) * stats.norm.pdf(x, value, error))
    expected = np.interp(QUANTILES, posterior / posterior[-1], x)
    np.testing.assert_allclose(found[20:-20], expected[20:-20], atol=0.03)


def test_the_rank_histogram_filter_keeps_a_field_inside_its_bounds_with_no_clipping():
    ice = np.random.default_rng(1).beta(0.6, 3, size=(40, 1))
    members = np.hstack([ice, np.sqrt(ice), 1 - ice])
    fields = mf.Fields({"ice": mf.Grid(3)}, bounds={"ice": (0, 1)})
    observation = mf.Observation([-0.02], indices=[0], error=0.03)
    clipped = analysed_once("serial", members, fields, observation)
    found = analysed_once("rank-histogram", members, fields, observation)
    assert (clipped == 0).sum() > 3
    assert found.min() > 0 and found.max() < 1
    assert found[:, 0].mean() < 0.1 * ice.mean()
    assert stats.spearmanr(found[:, 0], found[:, 1]).statistic > 0.99


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.EnKF(members=5, update="serial", lag=1), "no lag"),
        (lambda: mf.EnKF(members=5, update="serial", hybrid=0.1), "no hybrid"),
        (lambda: mf.EnKF(members=5, update="serial", localization=1.0, neighbours=3), "do not apply"),
    ],
)
def test_options_that_need_a_gain_are_refused(make, message):
    with pytest.raises(mf.InputError, match=message):
        make()


def test_a_serial_analysis_that_would_take_hours_is_refused():
    size = 400_000
    problem = mf.Problem(still(size), mf.Observations(np.zeros((1, size))), interval=1.0, initial=np.eye(4, size))
    with pytest.raises(mf.InputError, match="one value at a time"):
        mf.assimilate(mf.EnKF(members=4, update="serial"), problem, KEY)


def test_the_serial_filter_cycles_a_program(tmp_path, monkeypatch):
    import jobs

    monkeypatch.chdir(tmp_path)
    jobs.ring_job()
    jobs.run("filter.update=serial")
    jobs.assert_kalman()


def test_the_rank_histogram_filter_analyses_files(cli, tmp_path):
    ice = np.random.default_rng(1).beta(0.6, 3, size=(30, 1)) * [1, 0.9, 0.8]
    xr.Dataset({"ice": (("member", "x"), ice)}, {"x": [0.0, 1, 2]}).to_netcdf("members.nc")
    (tmp_path / "seen.csv").write_text("x,value\n0,0.01\n")
    (tmp_path / "job.toml").write_text(
        'state = { ensemble = "members.nc", bounds = { ice = [0, 1] } }\nfilter.update = "rank-histogram"\n'
        'observations = [{ path = "seen.csv", field = "ice", error = 0.02 }]\n'
    )
    assert cli("analyse", "job.toml", "--out", "out").exit_code == 0
    found = xr.load_dataset(next(tmp_path.glob("out/**/members.nc")))["ice"]
    assert 0 < found.min() < found.mean() < 0.2 * ice.mean()
    assert "takes a whole state" in cli("analyse", "job.toml", "--set", "state.tile=2", "--out", "tiled").stderr
