import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxmfenkf as mf
from jaxmfenkf.models import ODE, NumPyModel, ProgramModel, StepModel, lorenz63, lorenz96


def problem_of(model):
    rng = np.random.default_rng(0)
    return mf.Problem(model, mf.Observations(rng.normal(size=(5, 3))), interval=0.1, initial=rng.normal(size=(4, 3)))


def test_lorenz_tendencies():
    x = np.random.default_rng(0).normal(size=40)
    np.testing.assert_allclose(
        lorenz96().tendency(x), [(x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(40)]
    )
    np.testing.assert_allclose(lorenz63().tendency([1, 2, 3]), [10, 23, -6])


def test_a_numpy_model_gives_the_same_run_as_its_jax_twin():
    runs = [
        mf.assimilate(mf.EnKF(members=4), problem_of(kind(lambda x, dt: x * (1 - dt), 3)), KEY).mean
        for kind in (NumPyModel, StepModel)
    ]
    np.testing.assert_allclose(*runs, rtol=1e-12)


def test_a_failed_member_is_reported_with_its_cycle(caplog):
    calls = []

    def flaky(state, duration):
        calls.append(1)
        if len(calls) == 1 + 2 * 4 + 2:
            raise RuntimeError("the solver gave up")
        return state

    result = mf.assimilate(mf.EnKF(members=4), problem_of(NumPyModel(flaky, 3)), KEY)
    assert (result.diverged_at, result.history.failed_member[2]) == (3, 1)
    assert "Member 1 failed: RuntimeError: the solver gave up" in caplog.text


def test_an_external_model_says_that_it_has_no_gradient():
    model = NumPyModel(lambda x, dt: x, 3)
    with pytest.raises(mf.InputError, match="no gradients"):
        jax.grad(lambda x: model.advance(x, 1.0).sum())(jnp.ones(3))
    with pytest.raises(mf.InputError, match="no gradients"):
        mf.tune(mf.EnKF(members=4), problem_of(model), KEY)


def test_a_program_gets_its_arguments_as_text_and_its_failure_is_logged(caplog):
    script = "import sys; a, b, t, s = sys.argv[1:]; print(float(open(a).read()) * float(t), file=open(b, 'w'))"
    script += "; sys.exit(s != '$x;')"
    command = [sys.executable, "-S", "-c", script, "{input}", "{output}", "{duration}"]
    np.testing.assert_allclose(
        ProgramModel([*command, "$x;"], 1, file_format="text").advance([[2], [3]], 0.5), [[1], [1.5]]
    )
    assert np.isnan(ProgramModel([*command, "other"], 1, file_format="text").advance([2], 0.5)).all()
    assert "exited with status 1" in caplog.text


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ODE(lambda x: x[:2], 3), r"returned shape \(2,\)"),
        (NumPyModel(lambda x, dt: x[:2], 3), r"returned shape \(2,\)"),
        (StepModel(lambda x, dt: np.roll(np.asarray(x), 1), 3), "wrap it in NumPyModel"),
        (np.sin, "Wrap a function"),
    ],
)
def test_bad_models_are_named(model, message):
    with pytest.raises(mf.InputError, match=message):
        problem_of(model)
