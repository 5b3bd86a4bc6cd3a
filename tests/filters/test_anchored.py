"""The anchored filter, and levels side by side, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import KEY, covariance, globe, sets, still, subspace_level, summary

import jaxmfenkf as mf

SIZE, SEEN, ERROR = 9, np.array([0, 2, 3, 7]), 0.6
VALUES = np.random.default_rng(3).normal(size=4)
SNAPSHOTS = np.random.default_rng(4).normal(size=(15, SIZE))


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def analysed(filter, parts, values=VALUES):
    problem = mf.Problem(still(SIZE), interval=1, initial=SNAPSHOTS, snapshots=SNAPSHOTS)
    observation = mf.Observation(values, indices=SEEN, error=ERROR)
    return filter.analyse(filter.init(problem, KEY).with_parts(parts), observation, KEY)


def kalman_gain(cov):
    return cov[:, SEEN] @ np.linalg.inv(cov[np.ix_(SEEN, SEEN)] + ERROR**2 * np.eye(4))


def centred(x):
    return x - x.mean(axis=0, keepdims=True)


@pytest.mark.parametrize(
    ("members", "options"),
    [
        (1, {}),
        (1, {"update": "transform", "rotate": True}),
        (1, {"localization": 2.0, "hybrid": 0.2}),
        (3, {"localization": 2.0}),
        (3, {"localization": 1e5, "neighbours": 4, "hybrid": 0.2}),
    ],
    ids=str,
)
def test_one_analysis_is_that_of_the_method(rng, members, options):
    level, lift, project = subspace_level(SIZE, 5, 8, inflation=1.2)
    x, control, u = (rng.normal(size=shape) for shape in ((members, SIZE), (members, 5), (8, 5)))
    filter = mf.AnchoredEnKF(members=members, levels=[level], inflation=1.1, unresolved=False, **options)
    state, info = analysed(filter, [x, control, u])

    prior, spread = x.mean(0) + lift @ (u.mean(0) - control.mean(0)), 1.32 * centred(u) @ lift.T
    cov = covariance(spread) + options.get("hybrid", 0) * covariance(SNAPSHOTS)
    cov += 1.21 * covariance(x - control @ lift.T) if members > 1 else 0
    gaps = np.subtract.outer(np.arange(SIZE), np.arange(SIZE))
    gain = kalman_gain(cov * np.exp(-(gaps**2) / (2 * options.get("localization", np.inf) ** 2)))
    mean = prior + gain @ (VALUES - prior[SEEN])
    np.testing.assert_allclose(info.mean, mean, atol=1e-7)
    if "update" in options:
        np.testing.assert_allclose(covariance(state.ancillaries[0] @ lift.T), cov - gain @ cov[SEEN], atol=1e-9)
        return
    expected = (spread - spread[:, SEEN] @ gain.T / 2) @ project.T
    np.testing.assert_allclose(state.ancillaries[0], mean @ project.T + expected, atol=1e-7)
    np.testing.assert_allclose(state.ensemble, mean + centred(expected[:members]) @ lift.T, atol=1e-7)
    np.testing.assert_allclose(state.controls[0], state.ensemble @ project.T, atol=1e-9)


def test_with_no_observations_the_mean_is_still_anchored(
    rng,
):
    level, lift, _ = subspace_level(SIZE, 5, 8)
    x, control, u = (rng.normal(size=shape) for shape in ((1, SIZE), (1, 5), (8, 5)))
    state, _ = analysed(mf.AnchoredEnKF(members=1, levels=[level], inflation=2), [x, control, u], np.full(4, np.nan))
    np.testing.assert_allclose(state.ensemble[0], x[0] + lift @ (u.mean(0) - control[0]))
    np.testing.assert_allclose(centred(state.ancillaries[0]), centred(u), atol=1e-12)


@pytest.mark.parametrize("kind", ["MFEnKF", "AnchoredEnKF", "MLEnKF"])
@pytest.mark.parametrize("second", ["perfect", "useless"])
def test_levels_side_by_side_count_by_how_well_they_follow_the_full_model(rng, kind, second):
    bases = [np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0] for _ in range(2)]
    levels = [mf.Level(still(SIZE), project=x, lift=x, members=12, beside=True) for x in bases]
    x, (u, v) = rng.normal(size=(12, SIZE)), rng.normal(size=(2, 12, SIZE))
    other = x if second == "perfect" else rng.normal(size=x.shape)
    parts = [x, x @ bases[0].T, u @ bases[0].T, other @ bases[1].T, v @ bases[1].T]
    info = analysed(getattr(mf, kind)(members=12, levels=levels), parts)[1]

    a, b = (0.5, 0.5) if second == "perfect" else (1, 0)
    cov = a * covariance(u) + b * covariance(v)
    if kind == "MFEnKF":
        a, b = (1 / 3, 1 / 3) if second == "perfect" else (0.5, 0)
        cov = (1 - a - b) ** 2 * covariance(x) + a**2 * covariance(u) + b**2 * covariance(v)
    prior = (1 - a - b) * x.mean(0) + a * u.mean(0) + b * v.mean(0)
    np.testing.assert_allclose(info.mean, prior + kalman_gain(cov) @ (VALUES - prior[SEEN]), atol=1e-7)


@pytest.mark.parametrize("width", [0.1, 100])
def test_a_useless_level_keeps_at_most_twice_the_spread_of_a_good_one(width):
    levels = [mf.Level(still(SIZE), project=np.eye(SIZE), lift=np.eye(SIZE), members=12, beside=True)] * 2
    x, u, v = np.random.default_rng(0).normal(size=(3, 12, SIZE))
    parts = [x, x, u, -x, width * v]
    good, useless = analysed(mf.AnchoredEnKF(members=12, levels=levels), parts, np.full(4, np.nan))[0].ancillaries
    np.testing.assert_allclose(centred(good), centred(u), atol=1e-9)
    expected = centred(v) * np.minimum(width, 2 * u.std(axis=0) / v.std(axis=0))
    np.testing.assert_allclose(centred(useless), expected, atol=1e-6)


def same(model, members):
    return mf.Level(model, project=np.eye(40), lift=np.eye(40), members=members, inflation=1.02, beside=True)


@pytest.mark.slow
@pytest.mark.parametrize("useless", ["persistence", "noise", "backward"])
@pytest.mark.parametrize(("kind", "members"), [(mf.AnchoredEnKF, 1), (mf.AnchoredEnKF, 3), (mf.MFEnKF, 4)])
def test_a_useless_level_costs_at_most_a_twentieth(kind, members, useless):
    problem, good = mf.presets.lorenz96(cycles=1000, spinup=100), same(mf.models.lorenz96(forcing=7.5), 20)
    steps = {
        "persistence": lambda x, duration: x,
        "noise": lambda x, duration, key: 3 * jax.random.normal(key, x.shape),
        "backward": lambda x, duration: x[::-1],
    }
    options = {"members": members, "update": "deterministic", "localization": 5.0, "inflation": 1.01}
    alone, both = (
        np.mean([mf.assimilate(kind(levels=x, **options), problem, jax.random.key(s), keep=()).rmse for s in range(3)])
        for x in ([good], [good, same(mf.models.StepModel(steps[useless], 40), 20)])
    )
    print(f"{kind.__name__}, {members}, {useless}: {alone:.3f} alone, {both:.3f} with it")
    assert both < 1.05 * alone < 0.4


def test_one_member_estimates_a_bounded_parameter_of_fields_and_has_a_gradient():
    def model(states):
        def step(state, duration, rate):
            return {"ssh": 0.5 * state["ssh"] + rate}

        return mf.models.StepModel(step, mf.Fields.from_xarray(states[["ssh"]]), parameters={"rate": 0.0})

    states = globe(members=12)
    fine, coarse = model(states), model(globe(lon=np.arange(0, 360, 60.0)))
    observations = mf.Observations(np.full((12, 2), 6.0), points={"lon": [30, 90], "lat": [0, 20]}, error=0.1)
    problem = mf.estimate_parameters(
        mf.Problem(fine, observations, interval=1, initial=states[["ssh"]] + 6),
        {"rate": (2, 1)},
        bounds={"rate": (0, 5)},
    )
    levels = [mf.grid_level(fine, coarse=coarse, members=12)]

    def rate(inflation):
        options = {"update": "transform", "localization": 3000, "calibrate": True, "lag": 1}
        return mf.assimilate(
            mf.AnchoredEnKF(members=1, levels=levels, inflation=inflation, **options), problem, KEY
        ).mean[-1, -1]

    value, slope = jax.jvp(rate, [jnp.asarray(1.05)], [jnp.asarray(1.0)])
    assert value == pytest.approx(3, abs=0.05)
    assert slope == pytest.approx(float(rate(1.0501) - rate(1.0499)) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_it_runs_continues_and_sweeps_from_a_configuration(cli):
    words = sets("problem.model=lorenz96", "problem.spinup=10", "filter.kind=anchored", "filter.levels.0.rank=40")
    words += sets("filter.inflation=1.03", "run.ranks=true", "run.ensembles=true")
    whole = summary(cli("run", *words, *sets("problem.cycles=30"), "--out", "whole", "--json"))
    summary(cli("run", *words, *sets("problem.cycles=15"), "--out", "parts", "--json"))
    summary(cli("run", *words, *sets("problem.cycles=30"), "--out", "parts", "--resume", "--json"))
    xr.testing.assert_allclose(*(xr.load_dataset(f"{x}/result.nc")["mean"] for x in ("whole", "parts")), atol=1e-4)
    swept = summary(cli("sweep", *words, *sets("problem.cycles=30", "sweep.filter.inflation=[1.03, 1.5]"), "--json"))
    assert swept["best"]["mean"] == pytest.approx(whole["rmse"], rel=1e-3) and whole["rmse"] < 0.5


def test_offline_one_member_is_analysed_with_a_cheap_ensemble(cli):
    for name, values in {"full": [5.0], "twin": [4.0], "free": [3.0, 4, 5]}.items():
        xr.Dataset({"h": (("member", "x"), np.outer(values, [1, 1]))}, {"x": [0.0, 1]}).to_netcdf(f"{name}.nc")
    with open("obs.csv", "w") as table, open("a.toml", "w") as config:
        table.write("x,value,error\n0,7,1\n")
        config.write('filter.kind = "anchored"\nobservations = [{ path = "obs.csv" }]\n[state]\nensemble = "full.nc"\n')
        config.write('levels = [{ control = "twin.nc", ancillary = "free.nc" }]')
    summary(cli("analyse", "a.toml", "--out", "o", "--json"))
    np.testing.assert_allclose(xr.load_dataset("o/members/full.nc")["h"], 6)
    np.testing.assert_allclose(xr.load_dataset("o/level-1/free.nc")["h"][:, 0], 6 + np.array([-1, 0, 1]) / 2**0.5)


def test_it_needs_a_level_with_enough_members():
    for levels, message in (([], "Give it one"), ([subspace_level(SIZE, 2, 2)[0]], "at least 3 members")):
        with pytest.raises(mf.InputError, match=message):
            mf.AnchoredEnKF(members=3, levels=levels)
