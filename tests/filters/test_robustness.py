"""Precise observations, localization in every pairing, and inflation where little is observed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, globe, still, white

import jaxmfenkf as mf
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.core import linalg
from jaxmfenkf.stages.names import TAPERS


def run(grid, initial, observations, precision=None, **options):
    problem = mf.Problem(still(grid), observations, interval=1, initial=initial, precision=precision)
    return mf.assimilate(mf.EnKF(members=len(initial), **options), problem, KEY)


@pytest.mark.parametrize(
    "options",
    [
        {"update": "perturbed"},
        {"update": "transform"},
        {"update": "deterministic", "localization": 1e4},
        {"update": "transform", "localization": 1e4},
        {"update": "deterministic", "localization": 1e4, "neighbours": 3},
    ],
    ids=str,
)
def test_errors_of_many_orders_each_keep_their_weight_in_float32(options):
    errors = np.array([1e-6, 1e-3, 1, 30])
    options = options | {"neighbours": 4} if "neighbours" in options else options
    result = run(4, white(9, 4), mf.Observations([[1.0] * 4], error=errors), "float32", **options)
    np.testing.assert_allclose(result.mean[0], 1 / (1 + errors**2), atol=2e-5)
    if options["update"] == "transform":
        np.testing.assert_allclose(result.uncertainty[0], errors / np.hypot(1, errors), rtol=1e-3, atol=5e-7)


@pytest.mark.parametrize("options", [{"update": "deterministic"}, {"update": "transform", "neighbours": 2}], ids=str)
def test_a_parameter_hears_each_observation_once_under_localization(options):
    model = mf.models.StepModel(lambda x, duration, rate: x + rate * duration, 30, parameters={"rate": 0.0})
    observations = mf.Observations(np.full((1, 6), 2.0), indices=np.arange(0, 30, 5))
    problem = mf.Problem(model, observations, interval=1, initial=1e-3 * white(60, 30))
    problem = mf.estimate_parameters(problem, {"rate": (0.0, 1.0)})
    mean, variance = problem.initial[:, -1].mean(), problem.initial[:, -1].var(ddof=1)
    found = mf.assimilate(mf.EnKF(members=60, localization=1, **options), problem, KEY).mean[0, -1]
    assert found == pytest.approx(mean + 6 * variance / (1 + 6 * variance) * (2 - mean), abs=2e-3)


@pytest.mark.parametrize("taper", ["gaussian", "gaspari-cohn"])
def test_a_taper_is_positive_definite_on_a_ring_and_the_sphere_at_any_radius(taper):
    sphere = mf.Fields.from_xarray(globe(land=False, lat=np.arange(-80.0, 81, 20))[["ssh"]])
    for grid, radii in ((mf.Grid(30, boundary="periodic"), (1, 4, 5, 9, 50)), (sphere, (900, 3e3, 5e3, 6e3, 1e4, 1e5))):
        for radius in radii:
            weights = Localization(jnp.asarray(float(radius)), None, TAPERS[taper]).between(
                grid.metric, *[grid.nodes()] * 2
            )
            assert np.linalg.eigvalsh(weights)[0] > -1e-5, (grid, radius)


def test_a_correlated_observation_out_of_reach_counts_as_absent():
    observations = mf.Observations([[2.0, -1.0]], indices=[0, 11], covariance=[[1, 0.8], [0.8, 1]])
    result = run(12, white(14, 12), observations, update="transform", localization=1, taper="gaspari-cohn")
    assert (result.mean[0, 0], result.uncertainty[0, 0]) == pytest.approx((1, 0.5**0.5))


def test_the_cap_follows_its_formula_and_spares_what_is_not_observed(caplog):
    observations = mf.Observations([[0.0, 0.0]], indices=[0, 1], error=[0.1, 3.0])
    spread = run(3, white(5, 3), observations, update="transform", inflation=1.2, inflation_cap=0.5).uncertainty[0]
    analysed = np.array([0.1 / 1.01**0.5, 3 / 10**0.5, 1])
    np.testing.assert_allclose(spread, analysed * np.minimum(1.2, 1 + 0.5 * (1 / analysed - 1)))

    lonely = mf.Observations(np.zeros((60, 1)), indices=[0])
    assert run(12, white(14, 12), lonely, inflation=1.1, localization=1, inflation_cap=1).uncertainty[-1, -1] < 1.001
    assert not caplog.text
    run(12, white(14, 12), lonely, inflation=1.1, localization=1)
    assert "Inflation is running away" in caplog.text


def test_inflation_never_lets_a_broken_sensor_in():
    values = np.tile([0.0, 12.0], (80, 1))
    result = run(2, white(6, 2), mf.Observations(values), update="transform", inflation=1.1, outlier_threshold=4)
    assert (result.history.rejected == 1).all() and abs(result.mean[-1, 1]) < 1e-6


def test_local_inflation_grows_only_where_the_innovations_are_large():
    values = np.random.default_rng(0).normal(size=(30, 2)) * [5, 0.1]
    observations = mf.Observations(values, indices=[0, 10])
    options = {"update": "transform", "localization": 1, "taper": "gaspari-cohn", "adaptive": "local"}
    factors = np.exp(run(20, white(22, 20), observations, **options).state.log_inflation)
    assert factors[0] > 1.2 and factors[10] < 1.01 and (factors[14:] == 1).all()


def test_members_with_no_spread_and_an_undefined_operator_are_reported(caplog):
    run(2, np.ones((3, 2)), mf.Observations([[5.0, 5.0]]))
    assert "no spread" in caplog.text
    initial = np.array([[-1.0, 1], [2, 2], [2, 3]])
    result = run(2, initial, mf.Observations([[0.0, 0.5]], transform=jnp.log), update="transform")
    assert "NaN or infinity" in caplog.text and result.history.used[0] == 1 and np.isfinite(result.mean).all()


@pytest.mark.slow
@pytest.mark.parametrize("adaptive", [True, "local"])
def test_adaptive_inflation_comes_within_a_tenth_of_the_best_fixed_factor_with_a_wrong_forcing(adaptive):
    problem = mf.presets.lorenz96(size=400, forcing=6, cycles=400, spinup=150, seed=3, precision="float32")

    def score(**choice):
        filter = mf.EnKF(members=10, update="transform", localization=2, neighbours=13, **choice)
        return float(mf.assimilate(filter, problem, jax.random.key(1), keep=[]).rmse)

    best, learned = min(score(inflation=x) for x in (1.1, 1.15, 1.2, 1.25, 1.3, 1.4)), score(adaptive=adaptive)
    print(f"adaptive = {adaptive}: {learned:.3f}, and the best fixed factor {best:.3f}")
    assert learned < 1.1 * best


def test_a_parameter_that_sticks_to_its_bound_is_reported(caplog):
    model = mf.models.StepModel(lambda x, _, rate: 0 * x + rate, 1, parameters={"rate": 0.0})
    problem = mf.Problem(
        model, mf.Observations(np.full((2, 1), 9.0), error=0.01), interval=1, initial=np.arange(8.0)[:, None]
    )
    for upper in (20, 3):
        assert "bound" not in caplog.text
        unsure = mf.estimate_parameters(problem, {"rate": (1, 1)}, bounds={"rate": (0, upper)})
        mf.assimilate(mf.EnKF(members=8), unsure, jax.random.key(0))
    assert "rate is at its bound, 3" in caplog.text


def test_the_decomposition_that_a_gpu_takes_keeps_small_singular_values(monkeypatch):
    monkeypatch.setattr(linalg.jax, "default_backend", lambda: "gpu")
    left, right = (np.linalg.qr(x)[0] for x in np.random.default_rng(0).normal(size=(2, 4, 4)))
    values = np.array([1, 0.3, 1e-6, 1e-11])
    found = linalg.modulus(jnp.asarray(left * values @ right.T), jnp.asarray(1e-11))
    np.testing.assert_allclose(found, right * values @ right.T, atol=1e-14)
