"""First and second derivatives, against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, approx, subspace_level

import jaxmfenkf as mf

RNG = np.random.default_rng(0)
RING = mf.Grid(6, boundary="periodic")
VALUES, STATES = RNG.normal(size=(2, 3)), RNG.normal(size=(12, 6))
LEVEL = subspace_level(6, 3, 6)[0]
slow = pytest.mark.slow


def bend(state, duration):
    return 0.9 * state + 0.3 * jnp.sin(jnp.roll(state, 1))


def problem_of(model, error=1.0):
    return mf.Problem(
        model, mf.Observations(VALUES, indices=[0, 2, 3], error=error), interval=0.5, initial=STATES, snapshots=STATES
    )


def likelihood(filter, problem):
    return mf.assimilate(filter, problem, KEY, keep=[], horizon=None).log_likelihood


def check_to_second_order(function, point, step=1e-3):
    below, middle, above = (mf.jit(function)(point + x) for x in (-step, 0, step))

    def slope_twice(x):
        return (jax.jacrev(function)(x),) * 2

    curvature, slope = mf.jit(jax.jacfwd(slope_twice, has_aux=True))(point)  # As `jax.hessian` is made.
    assert slope == approx((above - below) / (2 * step), rel=1e-4)
    assert curvature == approx((above - 2 * middle + below) / step**2, rel=1e-4)
    assert abs(curvature) > 1e-3


@pytest.mark.parametrize(
    ("kind", "options", "error"),
    [
        (mf.EnKF, {"update": "transform", "members": 6}, 1.0),
        pytest.param(mf.MLEnKF, {"levels": [LEVEL]}, 1.0, marks=slow),
        pytest.param(mf.EnKF, {"update": "transform", "members": 9}, 1.0, marks=slow),
        pytest.param(mf.EnKF, {"update": "perturbed"}, 1.0, marks=slow),
        pytest.param(mf.EnKF, {"update": "deterministic", "localization": 1.0, "hybrid": 0.1}, 1.0, marks=slow),
        pytest.param(mf.EnKF, {"update": "transform", "localization": 1.0, "neighbours": 2}, 1.0, marks=slow),
        pytest.param(mf.EnKF, {"update": "transform", "rotate": True, "taper": "correlation"}, 1.0, marks=slow),
        pytest.param(mf.EnKF, {"update": "transform"}, np.array([1e-2, 1, 1]), marks=slow),
        pytest.param(mf.MFEnKF, {"update": "transform", "levels": [LEVEL]}, 1.0, marks=slow),
        pytest.param(mf.MLEnKF, {"update": "transform", "levels": [LEVEL], "localization": 1.0}, 1.0, marks=slow),
        pytest.param(mf.AnchoredEnKF, {"update": "transform", "levels": [LEVEL]}, 1.0, marks=slow),
        pytest.param(mf.ShrinkageEnKF, {"update": "transform", "localization": 1.0}, 1.0, marks=slow),
    ],
)
def test_every_update_has_a_hessian(kind, options, error):
    problem = problem_of(mf.models.StepModel(bend, RING), error)
    check_to_second_order(lambda x: likelihood(kind(inflation=x, **({"members": 4} | options)), problem), 1.1)


@slow
def test_a_solve_by_substitution_has_a_hessian():
    observations = mf.Observations(RNG.normal(size=(2, 70)))
    model = mf.models.StepModel(bend, mf.Grid(70, boundary="periodic"))
    problem = mf.Problem(model, observations, interval=1, initial=RNG.normal(size=(4, 70)))
    check_to_second_order(lambda x: likelihood(mf.EnKF(members=4, localization=x), problem), 2.0)


@pytest.mark.parametrize("stepping", [False, pytest.param(True, marks=slow)])
def test_a_number_in_the_models_closure(stepping):
    def of_rate(rate):
        if stepping:
            model = mf.models.ODE(lambda x: -rate * jnp.sin(x), RING, integrator=mf.integrators.ARK4(1e-9, 1e-9))
        else:
            model = mf.models.StepModel(lambda x, duration: rate * x, RING)
        return likelihood(mf.EnKF(members=4), problem_of(model))

    slope = (of_rate(0.501) - of_rate(0.499)) / 0.002
    assert jax.grad(of_rate)(0.5) == approx(slope, rel=1e-4)
    assert jax.vmap(of_rate)(jnp.array([0.5, 0.7]))[1] == approx(of_rate(0.7), rel=1e-6)


@pytest.mark.parametrize(
    ("network", "call"),
    [
        (eqx.nn.MLP(6, 6, 3, 1, key=KEY), lambda net, x: net(x)),
        (
            {"first": {"weight": np.eye(6), "bias": 0.5}},
            lambda net, x: net["first"]["weight"] @ x + net["first"]["bias"],
        ),
        ([(np.eye(6), np.ones(6))], lambda net, x: net[0][0] @ x + net[0][1]),
    ],
)
def test_a_parameter_may_be_any_pytree(network, call):
    model = mf.models.StepModel(lambda x, duration, net: call(net, x), RING, parameters={"net": network})
    np.testing.assert_allclose(model.advance(STATES[0], 1.0), call(network, STATES[0]), rtol=1e-6)
