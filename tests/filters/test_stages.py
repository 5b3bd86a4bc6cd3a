"""A user's own stages and subclasses, and the stages that are built on the same seams."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, covariance, sets, still, subspace_level, summary, white

import jaxmfenkf as mf

SIZE, SEEN = 8, np.array([0, 3, 4])
DRAWS = np.random.default_rng(0).normal(size=(12, SIZE))
OBSERVATION = mf.Observation([0.5, -1.0, 2.0], indices=SEEN, error=0.5)


def analysed(filter, grid=SIZE, members=DRAWS, observation=OBSERVATION):
    state = filter.init(mf.Problem(still(grid), interval=1, initial=members), KEY)
    return state, *filter.analyse(state, observation, KEY)


@pytest.fixture(scope="module")
def lorenz():
    return mf.presets.lorenz96(cycles=6, spinup=0)


class Damped(mf.EnKF):
    def analyse(self, state, observation, key):
        state, info = super().analyse(state, observation, key)
        return eqx.tree_at(lambda s: s.ensemble, state, 0.9 * state.ensemble), info


class Restless(mf.EnKF):
    def init(self, problem, key):
        assert problem.truth is None
        state = super().init(problem, key)
        return eqx.tree_at(lambda s: s.ensemble, state, state.ensemble + 1)

    def analyse(self, state, observation, key):
        return mf.EnKF.analyse(self.replace(localization=self.localization / 2), state, observation, key)


@pytest.mark.parametrize("kind", [Damped, Restless])
def test_assimilate_is_the_loop_by_hand_for_a_subclass_too(lorenz, kind):
    filter = kind(members=6, localization=4.0)
    state = filter.init(lorenz.replace(truth=None), jax.random.fold_in(KEY, 0))
    for cycle in range(1, 7):
        state, _ = filter.step(state, lorenz.observations.record(cycle), jax.random.fold_in(KEY, cycle))
    np.testing.assert_allclose(mf.assimilate(filter, lorenz, KEY).state.ensemble, state.ensemble, atol=1e-9)
    assert not np.allclose(
        mf.assimilate(mf.EnKF(members=6, localization=4.0), lorenz, KEY).state.ensemble, state.ensemble
    )


def test_a_plan_keeps_a_subclass(lorenz):
    chosen = mf.plan(Damped(members=4, localization=4.0), lorenz, KEY, budget=5, trials=1, progress=False)
    assert type(chosen.filter) is Damped and chosen.filter.members == 5


class Root(mf.stages.Update):
    square_root = True

    def __call__(self, predicted, perturbations):
        return predicted


def widen(ensemble, context):
    return ensemble.mean(0, keepdims=True) + 1.2 * (ensemble - ensemble.mean(0, keepdims=True))


@pytest.mark.parametrize("options", [{}, {"localization": 2.0, "outlier_threshold": 1.5}], ids=str)
def test_copies_of_the_built_in_stages_do_the_same(options):
    level, line = subspace_level(SIZE, 4, 7)[0], mf.Grid(SIZE, boundary="open")
    own = {"update": Root(), "inflation": widen, "taper": lambda r: jnp.exp(-(r**2) / 2)}
    found, expected = (
        analysed(mf.MFEnKF(members=5, levels=[level.replace(inflation=stages["inflation"])], **options, **stages), line)
        for stages in (own, {"update": "transform", "inflation": 1.2})
    )
    for a, b in zip([*found[1].parts, found[2].inflation], [*expected[1].parts, 1.2], strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


class Decay(mf.stages.Taper):
    rate: jax.Array

    def __call__(self, r):
        return jnp.exp(-self.rate * r)


def test_grad_and_vmap_reach_a_tapers_arrays(lorenz):
    def loss(rate):
        return mf.assimilate(mf.EnKF(members=6, localization=3.0, taper=Decay(rate)), lorenz, KEY).rmse

    below, above = jax.vmap(loss)(jnp.array([1 - 1e-6, 1 + 1e-6]))
    assert jax.grad(loss)(jnp.array(1.0)) == pytest.approx(float(above - below) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("option", ["update", "taper", "inflation", "relaxation"])
def test_a_stage_that_returns_a_wrong_shape_is_named(option):
    def careless(first, *rest):
        return first.sum()

    with pytest.raises(mf.InputError, match=r"careless returned shape \(\)"):
        analysed(mf.EnKF(members=5, localization=2.0, **{option: careless}))


@pytest.mark.parametrize(
    ("transform", "forward", "inverse"),
    [
        ("log", np.log, np.exp),
        ("logit", lambda x: np.log(x / (60 - x)), lambda z: 60 / (1 + np.exp(-z))),
        ((jnp.sqrt, jnp.square), np.sqrt, np.square),
    ],
)
def test_a_transformed_field_is_updated_in_the_transformed_variable(transform, forward, inverse):
    fields = mf.Fields(
        {"k": mf.Grid(SIZE)}, transforms={"k": transform}, bounds={"k": (0, 60)} if transform == "logit" else None
    )
    observation = mf.Observation([0.01, 0.02, 0.01], indices=SEEN, error=0.1)
    _, state, info = analysed(
        mf.EnKF(members=12, update="deterministic", inflation=1.1), fields, np.exp(DRAWS), observation
    )
    z = forward(np.exp(DRAWS))
    z = z.mean(0) + 1.1 * (z - z.mean(0))
    y = inverse(z)[:, SEEN]
    gain = covariance(z, y) @ np.linalg.inv(covariance(y) + 0.01 * np.eye(3))
    expected = inverse(z + (observation.values - y.mean(0) - (y - y.mean(0)) / 2) @ gain.T)
    np.testing.assert_allclose(state.ensemble, expected, atol=1e-9)
    np.testing.assert_allclose([info.mean, info.variance], [expected.mean(0), expected.var(0, ddof=1)], atol=1e-9)


def test_a_level_inherits_the_transform_and_a_start_outside_its_range_is_refused():
    fine = mf.Fields({"k": mf.Grid(SIZE, boundary="open")}, transforms={"k": "log"})
    coarse = mf.Fields({"k": mf.Grid(4, spacing=7 / 3, boundary="open")})
    filter = mf.MFEnKF(members=4, levels=[mf.grid_level(still(fine), coarse=still(coarse), members=8)])
    state = analysed(filter, fine, np.exp(DRAWS), mf.Observation([-5.0, -5, -5], indices=SEEN, error=0.1))[1]
    assert all(part.min() > 0 for part in state.parts)
    with pytest.raises(mf.InputError, match="k holds -"):
        analysed(filter, fine)


def test_relaxation_to_prior_perturbations_and_an_inflation_for_each_field():
    fields = mf.Fields({"a": mf.Grid(5), "b": mf.Grid(3)})
    options = {"members": 12, "update": "transform"}
    plain = np.asarray(analysed(mf.EnKF(**options), fields)[1].ensemble)
    filter = mf.EnKF(**options, relaxation=0.3, relax_to="perturbations", inflation={"b": 2.0}, inflate="analysis")
    mixed = 0.7 * (plain - plain.mean(0)) + 0.3 * (DRAWS - DRAWS.mean(0))
    np.testing.assert_allclose(analysed(filter, fields)[1].ensemble, plain.mean(0) + mixed * np.repeat([1, 2], [5, 3]))
    with pytest.raises(mf.InputError, match="field in inflation"):
        analysed(mf.EnKF(members=12, inflation={"c": 2.0}), fields)


@pytest.mark.parametrize("update", ["deterministic", "transform"])
def test_localization_by_correlation_damps_the_gain_and_needs_no_places(update):
    observation = mf.Observation([3.0], operator=lambda x: x[:1], error=0.5)
    members = white(12, SIZE) @ (np.eye(SIZE) + np.outer(np.eye(SIZE)[0], [0, 3, 0.2, 0, 0, 0, 0, 0]))
    info = analysed(mf.EnKF(members=12, taper="correlation", update=update), SIZE, members, observation)[2]
    surprise = (np.arctanh(np.minimum(np.corrcoef(members.T)[0], 0.9999995)) * 11**0.5 / 2) ** 4
    np.testing.assert_allclose(info.mean, surprise / (1 + surprise) * covariance(members)[0] / 1.25 * 3, atol=1e-6)
    assert info.mean[1] > 7 and abs(info.mean[2]) < 0.01


def test_a_mesh_and_fields_on_longitude_and_latitude_taper_alike():
    mesh = mf.Mesh(np.column_stack([np.linspace(170, 205, SIZE), 60 + DRAWS[0]]), names=["lon", "lat"])
    at = mf.Observation([2.0], points={"lon": [-175.0], "lat": [60 + DRAWS[0, 3]]})
    means = [
        analysed(mf.EnKF(members=12, localization=400.0), grid, DRAWS, at)[2].mean
        for grid in (mesh, mf.Fields({"h": mesh}))
    ]
    np.testing.assert_allclose(*means, atol=1e-6)


OWN = """
import jax.numpy as jnp
import jaxmfenkf as mf

class Halved(mf.EnKF):
    share: float = 0.5

    def forecast(self, state, duration=None, key=None):
        return super().forecast(state, 0.05 * self.share, key)

def taper(r):
    return jnp.exp(-r)
"""


def test_a_configuration_names_stages_and_kinds(cli, tmp_path):
    (tmp_path / "mine.py").write_text(OWN)
    common = sets(
        "problem.model=lorenz96", "problem.cycles=6", "problem.spinup=0", "filter.members=6", "run.precision=float64"
    )
    own = sets(
        "filter.kind=mine:Halved", "filter.taper=mine:taper", "filter.localization=3", "filter.parameters.share=1.0"
    )
    report = summary(cli("run", *common, *own, "--out", "o", "--json"))
    problem = mf.build(
        {
            "problem.model": "lorenz96",
            "problem.cycles": 6,
            "problem.spinup": 0,
            "filter.kind": "enkf",
            "run.precision": "float64",
        }
    )[1]
    filter = mf.EnKF(members=6, localization=3.0, taper=lambda r: jnp.exp(-r))
    assert report["rmse"] == pytest.approx(float(mf.assimilate(filter, problem, KEY).rmse), rel=1e-6)


def test_dappers_score_for_the_letkf_with_7_members():
    """0.22 (Raanes, Chen and Grudzien 2024)."""
    filter = mf.EnKF(
        members=7,
        update="transform",
        localization=4.0,
        taper="gaspari-cohn",
        inflation=1.04,
        inflate="analysis",
        rotate=True,
    )
    result = mf.assimilate(filter, mf.presets.lorenz96(cycles=1000, spinup=200), KEY, keep=())
    assert float(result.mean_rmse) == pytest.approx(0.22, abs=0.02)
