"""The ways that only large analyses take, against the plain ones and against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmfenkf as mf
from jaxmfenkf.filters import specialization
from jaxmfenkf.geometry import neighbours
from jaxmfenkf.stages.tapers import gaspari_cohn

KEY = jax.random.key(0)


def unchanged(state, duration):
    return state


def analysed(filter, model, members, observation):
    state = filter.init(mf.Problem(model, initial=members, snapshots=members[:6], interval=1), KEY)
    return filter.analyse(state, observation, KEY)


@pytest.mark.parametrize(
    ("update", "members", "error", "devices"),
    [("transform", 8, 0.5, 1), ("transform", 30, 1e-3, 2), ("deterministic", 30, 1.0, 1)],
)
def test_a_local_analysis_of_many_points_is_the_kalman_filter_of_each(update, members, error, devices):
    rng, size = np.random.default_rng(0), 1501
    ensemble, where = rng.normal(size=(members, size)), np.sort(rng.choice(size, 600, replace=False))
    values, errors = rng.normal(size=600), np.where(where < 100, error, 0.7)
    model = mf.models.StepModel(unchanged, mf.Grid(size))
    model = mf.models.Sharded(model, jax.devices()[:devices]) if devices > 1 else model
    filter = mf.EnKF(members=members, update=update, localization=3.0, taper="gaspari-cohn", neighbours=22)
    state, _ = analysed(filter, model, ensemble, mf.Observation(values, indices=where, error=errors))

    mean = ensemble.mean(axis=0)
    rows, expected = (ensemble - mean) / (members - 1) ** 0.5, np.empty_like(ensemble)
    weights = np.asarray(gaspari_cohn((np.arange(size)[:, None] - where) ** 2.0, 3.0)) / errors**2
    for point, weight in enumerate(weights):
        eigenvalues, vectors = np.linalg.eigh(np.eye(members) + rows[:, where] * weight @ rows[:, where].T)
        shift = (
            rows[:, point] @ (vectors / eigenvalues) @ (vectors.T @ (rows[:, where] * weight @ (values - mean[where])))
        )
        shrink = eigenvalues**-0.5 if update == "transform" else (1 + 1 / eigenvalues) / 2
        expected[:, point] = mean[point] + shift + vectors * shrink @ vectors.T @ (ensemble[:, point] - mean[point])
    np.testing.assert_allclose(state.ensemble, expected, atol=1e-12 / error**2)


def test_the_series_has_the_derivative_of_the_factors():
    rng, model = np.random.default_rng(1), mf.models.StepModel(unchanged, 300)
    members, observation = rng.normal(size=(6, 300)), mf.Observation(rng.normal(size=300), error=1.0)

    @jax.jit
    def loss(radius):
        filter = mf.EnKF(members=6, update="transform", localization=radius, neighbours=9)
        return jnp.sum(analysed(filter, model, members, observation)[0].ensemble ** 3)

    assert jax.grad(loss)(2.0) == pytest.approx(float(loss(2.0001) - loss(1.9999)) / 2e-4, rel=1e-6)


def test_the_series_has_that_derivative_for_each_lag_of_a_smoother():
    rng, model = np.random.default_rng(1), mf.models.StepModel(unchanged, 300)
    problem = mf.Problem(
        model, mf.Observations(rng.normal(size=(3, 300))), initial=rng.normal(size=(5, 300)), interval=1
    )

    @jax.jit
    def loss(inflation):
        filter = mf.EnKF(members=5, inflation=inflation, localization=2.0, neighbours=9, lag=2)
        return jnp.sum(mf.assimilate(filter, problem, KEY).smoothed ** 2 * jnp.arange(300)[None])

    expected = [loss(1.1), (loss(1.1001) - loss(1.0999)) / 2e-4]
    np.testing.assert_allclose(jax.value_and_grad(loss)(1.1), expected, rtol=1e-6)


def on_sphere(rng):
    places = np.c_[rng.uniform(0, 360, 900), np.degrees(np.arcsin(rng.uniform(-1, 1, 900)))]
    return mf.Fields({"h": mf.Mesh(places, names=["lon", "lat"])})


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (lambda _: mf.Grid((15, 60), boundary="periodic"), {"localization": 0.5, "hybrid": 0.3}),
        (on_sphere, {"localization": 500, "taper": "gaspari-cohn", "update": "deterministic", "lag": 1}),
    ],
)
def test_a_small_radius_solves_a_band_and_gives_the_answer_of_the_whole_system(grid, options, monkeypatch):
    rng = np.random.default_rng(2)
    model = mf.models.StepModel(unchanged, grid(rng))
    members, values = rng.normal(size=(7, *model.shape)), np.where(rng.random(700) < 0.1, np.nan, rng.normal(size=700))
    observation = mf.Observation(values, indices=rng.choice(900, 700), error=10 ** rng.uniform(-2, 0, 700))
    filter = mf.EnKF(members=7, adaptive=True, calibrate=True, **options)
    assert (
        specialization.specialized(filter, model, observation).localization_for(model.grid, observation).band.width
        < 234
    )

    def outcome(inflation):
        state, info = analysed(
            mf.EnKF(members=7, inflation=inflation, adaptive=True, calibrate=True, **options),
            model,
            members,
            observation,
        )
        return jnp.sum(info.mean**3), (state.ensemble, state.calibration, state.log_inflation, info.log_likelihood)

    banded = jax.value_and_grad(outcome, has_aux=True)(1.1) if "hybrid" in options else outcome(1.1)
    monkeypatch.setattr(specialization, "_FEW", 10**6)
    whole = jax.value_and_grad(outcome, has_aux=True)(1.1) if "hybrid" in options else outcome(1.1)
    for ours, theirs in zip(jax.tree.leaves(banded), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_a_hybrid_smoother_is_the_same_with_a_band(monkeypatch):
    rng, model = np.random.default_rng(3), mf.models.StepModel(unchanged, 900)
    states, observations = rng.normal(size=(7, 900)), mf.Observations(rng.normal(size=(2, 900)))
    problem = mf.Problem(model, observations, initial=states, snapshots=states, interval=1)
    filter = mf.EnKF(members=5, localization=1.0, taper="gaspari-cohn", hybrid=0.3, lag=1)
    assert specialization.specialized(filter, model, observations).localization_for(model.grid, observations).band
    banded = mf.assimilate(filter, problem, KEY).smoothed
    monkeypatch.setattr(specialization, "_FEW", 10**6)
    np.testing.assert_allclose(banded, mf.assimilate(filter, problem, KEY).smoothed, atol=1e-10)


def test_an_analysis_that_would_take_hours_says_so_first(caplog):
    model, observations = mf.models.StepModel(unchanged, (300, 300)), mf.Observations(np.zeros((20, 30_000)), error=1.0)
    specialization.specialized(mf.EnKF(members=20, localization=1.0), model, observations)
    specialization.specialized(mf.EnKF(members=20, localization=100.0, neighbours=50), model, observations)
    assert not caplog.text
    specialization.specialized(mf.EnKF(members=20, localization=100.0), model, observations)
    assert "hours" in caplog.text and "neighbours" in caplog.text


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_the_search_by_crates_finds_the_nearest_usable_locations(boundary, monkeypatch):
    monkeypatch.setattr(neighbours, "_MANY_BOXES", 8)
    monkeypatch.setattr(neighbours, "_CRATE", 4)
    rng, metric = np.random.default_rng(0), mf.Grid((100, 100), boundary=boundary).metric
    places, locations = rng.uniform(0, 100, (700, 2)), 100 * rng.uniform(size=(3001, 2)) ** 2
    usable, factors = rng.random(3001) < 0.8, rng.choice([0.01, 0.04], 3001)
    reach = neighbours.Reach(metric, jnp.asarray(factors), None)
    found = jax.jit(lambda *x: neighbours.nearest(reach, *x, [], 40, 1.0))(places, locations, usable)

    gaps = np.abs(places[:, None] - locations[None])
    gaps = np.minimum(gaps, 100 - gaps) if boundary == "periodic" else gaps
    squared = np.where(usable, factors * np.sum(gaps**2, axis=-1), np.inf)
    expected = np.where(np.sort(squared)[:, :40] <= 1, np.argsort(squared)[:, :40], -1)
    assert 0.05 < np.mean(expected < 0) < 0.95
    np.testing.assert_array_equal(np.sort(found), np.sort(expected))


@pytest.mark.parametrize(
    ("options", "repeated"),
    [({"neighbours": 3}, False), ({"neighbours": 3}, True), ({"neighbours": 20, "taper": "gaspari-cohn"}, True)],
)
def test_stored_neighbours_give_what_a_search_in_every_cycle_does(options, repeated):
    rng = np.random.default_rng(2)
    where = np.arange(0, 60, 2) // (4 if repeated else 1) * (4 if repeated else 1)
    values = rng.normal(size=(3, 30))
    values[1, ::3] = values[:, 7] = np.nan
    filter = mf.EnKF(members=5, update="deterministic", localization=2.0, **options)
    results = []
    for indices in (where, np.tile(where, (3, 1))):  # A network that is given for each cycle may move.
        observations = mf.Observations(values, indices=indices)
        problem = mf.Problem(
            mf.models.StepModel(unchanged, 60),
            observations,
            interval=1,
            initial=np.cos(np.outer(range(1, 6), range(60))),
        )
        results.append(mf.assimilate(filter, problem, KEY).mean)
    np.testing.assert_allclose(*results, atol=1e-12)


@pytest.mark.parametrize("radius", [2.0, 30.0, 150.0])
def test_many_observations_on_a_ring_take_the_wrapped_gaussians_gain(radius):
    rng, size = np.random.default_rng(3), 500
    ensemble, where, values = rng.normal(size=(5, size)), np.arange(0, size, 2), rng.normal(size=250)
    model = mf.models.StepModel(unchanged, mf.Grid(size, boundary="periodic"))
    problem = mf.Problem(model, mf.Observations(values[None], indices=where), interval=1, initial=ensemble)
    result = mf.assimilate(mf.EnKF(members=5, update="deterministic", localization=radius), problem, KEY)

    gaps = np.arange(size)[:, None] - np.arange(size)
    taper = sum(np.exp(-((gaps + turn * size) ** 2) / (2 * radius**2)) for turn in range(-9, 10))
    covariance, mean = np.cov(ensemble.T) * taper / taper[0, 0], ensemble.mean(axis=0)
    total, innovation = covariance[where][:, where] + np.eye(250), values - mean[where]
    np.testing.assert_allclose(
        result.mean[0], mean + covariance[:, where] @ np.linalg.solve(total, innovation), atol=1e-9
    )
    deviance = innovation @ np.linalg.solve(total, innovation) + np.linalg.slogdet(2 * np.pi * total)[1]
    assert result.history.log_likelihood[0] == pytest.approx(-deviance / 2)
