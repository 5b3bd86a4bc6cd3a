"""Sweeps and tuning of the user's own filters, levels, stages and problems."""

import json
import shutil
import sys
import threading
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import KEY, LORENZ, ROOT, approx, compilations, sets, subspace_level, summary

import jaxmfenkf as mf
from jaxmfenkf.experiments import padding
from jaxmfenkf.experiments.batches import run_once

RING = mf.Grid(6, boundary="periodic")
VALUES, STATES = np.sin(np.arange(24.0)).reshape(6, 4), np.random.default_rng(0).normal(size=(20, 6))
ENKF = {"filter": {"kind": "enkf", "members": 4}, "sweep": {"filter.inflation": [1.1]}}


def bend(state, duration, rate=0.9):
    return rate * state + 0.3 * duration * jnp.sin(jnp.roll(state, 1))


def toy(step=bend, parameters=None, **options):
    observations = mf.Observations(VALUES, indices=[0, 1, 3, 4], error=options.pop("error", 1.0))
    model = mf.models.StepModel(step, RING, parameters=parameters)
    return mf.Problem(model, observations, **({"interval": 1.0, "initial": STATES} | options))


def swept(config, problem=None, **options):
    return mf.sweep(config, problem=problem or toy(), progress=False, **options)


def alone(filter, problem):
    return approx(mf.assimilate(filter, problem, KEY, keep=[]).log_likelihood, rel=1e-9)


def batches(names):
    return sum("run_batch" in name for name in names)


class Power(mf.stages.Taper):
    power: jax.Array

    def __call__(self, r):
        return jnp.exp(-((r**2 + 1e-9) ** (self.power / 2)))


class Damped(mf.EnKF):
    alpha: float = 0.9

    def analyse(self, state, observation, key):
        state, info = super().analyse(state, observation, key)
        return eqx.tree_at(lambda state: state.ensemble, state, self.alpha * state.ensemble), info


class Branching(Damped):
    def analyse(self, state, observation, key):
        return (Damped if self.alpha < 1 else mf.EnKF).analyse(self, state, observation, key)


class TestWhatCanBeSwept:
    def test_a_filter_with_a_level_and_labelled_stages_on_problems_from_a_function(self):
        def make_problem(rate, seed):
            return toy(lambda x, t, rate: bend(x, t, rate), {"rate": rate}, initial=np.roll(STATES, seed, axis=0))

        level = subspace_level(6, 3, 5)[0]
        filter = mf.AnchoredEnKF(members=1, levels=[level], localization=1.5)
        tapers = {"gc": "gaspari-cohn", "one": Power(jnp.array(1.0)), "two": Power(jnp.array(2.0))}
        axes = {
            "filter.levels.0.members": [4, 7],
            "filter.taper": tapers,
            "problem.rate": [0.5, 0.9],
            "problem.seed": [0, 1],
        }
        with compilations() as compiled:
            scores = swept({"filter": filter, "sweep": axes}, make_problem)
        assert batches(compiled) == 2
        assert scores["filter.taper"].values.tolist() == list(tapers)
        chosen = filter.replace(levels=[level.replace(members=4)], taper=tapers["two"])
        assert scores["log_likelihood"][0, 2, 0, 1, 0] == alone(chosen, make_problem(0.5, 1))

        best, record = (json.loads(scores.attrs[name]) for name in ("best", "configuration"))
        assert "problem.seed" not in best["parameters"] and len(best["seeds"]) == 2
        assert record["problem"]["model"] == "make_problem()" and record["filter"]["levels"][0]["members"] == 5

    def test_a_table_with_objects_and_a_problems_own_numbers(self):
        level, problem = subspace_level(6, 3, 5, inflation=1.3)[0], toy(parameters={"rate": 0.9})
        table = {"kind": "mfenkf", "members": 3, "levels": [level], "localization": 2.0, "taper": Power(jnp.array(1.0))}
        axes = {"problem.parameters.rate": [0.5, 0.7], "problem.error": [0.5, 2], "problem.model_noise": [0.1, 0.2]}
        with compilations() as compiled:
            scores = swept({"filter": table, "sweep": axes | {"filter.taper.power": [1, 2]}}, problem)
        assert batches(compiled) == 1
        filter = mf.MFEnKF(members=3, inflation=1.1, levels=[level], localization=2.0, taper=Power(jnp.array(2.0)))
        assert scores["log_likelihood"][1, 1, 0, 1, 0] == alone(
            filter, toy(parameters={"rate": 0.7}, error=2, model_noise=0.1)
        )
        # The largest error always has the least misfit.
        best = json.loads(scores.attrs["best"])
        assert (best["score"], best["parameters"]["problem.error"]) == ("log_likelihood", 0.5)

    @pytest.mark.parametrize(("kind", "compiles"), [(Damped, 1), (Branching, 2)])
    def test_a_subclasss_own_number(self, kind, compiles):
        with compilations() as compiled:
            scores = swept({"filter": kind(members=4), "sweep": {"filter.alpha": [0.5, 2]}})
        assert batches(compiled) == compiles
        assert scores["log_likelihood"][1, 0] == alone(kind(members=4, alpha=2.0), toy())

    def test_whole_filters_and_problems_as_axes(self):
        filters = {"plain": {"kind": "enkf", "members": 4}, "mine": Damped(members=4)}
        problems = {"calm": toy(), "noisy": lambda: toy(error=3.0)}
        scores = mf.sweep({"sweep": {"filter": filters, "problem": problems}}, progress=False)
        assert scores["log_likelihood"].sel(filter="mine", problem="noisy")[0] == alone(filters["mine"], toy(error=3.0))

    @pytest.mark.parametrize(
        ("axes", "problem", "message"),
        [
            ({"filter.alhpa": [1.0]}, None, "Did you mean 'filter.alpha'"),
            ({"filter.members": [1]}, None, "filter.members: members must be a whole number"),
            ({"problem.seed": [1]}, None, "function that takes seed"),
            ({"problem.parameters.rate": [1]}, None, "problem.parameters.rate"),
            ({"problem.error": [-1]}, None, "problem.error: error, a standard deviation, must be above 0"),
            ({"problem.rat": [1]}, lambda rate=1: toy(), "Did you mean 'rate'"),
            ({"filter.alpha": [1.0]}, lambda rate: toy(), 'Set or sweep "problem.rate"'),
            ({"filter.alpha": [1.0]}, lambda: 3, "must return a Problem"),
        ],
    )
    def test_what_cannot_be_is_refused_by_its_key(self, axes, problem, message):
        with pytest.raises(mf.InputError, match=message):
            swept({"filter": Damped(members=4), "sweep": axes}, problem)


class TestFolders:
    def test_objects_resume_and_grow_and_a_changed_one_is_run_again(self, tmp_path):
        def config(power, inflations):
            filter = Damped(members=4, localization=2.0, inflation=inflations[-1])
            axes = {"filter.taper": {"a": Power(jnp.array(1.0)), "b": Power(jnp.array(power))}}
            return {"filter": filter, "sweep": axes | {"filter.inflation": inflations}}

        first = swept(config(2.0, [1.1]), out=tmp_path)
        grown = swept(config(2.0, [1.1, 1.2]), out=tmp_path)
        changed = swept(config(1.5, [1.1, 1.2]), out=tmp_path)
        assert [x.attrs["reused"] for x in (first, grown, changed)] == [0, 2, 2]
        assert (changed["misfit"] != grown["misfit"]).any("filter.inflation").values.ravel().tolist() == [False, True]
        with pytest.raises(mf.InputError, match=r"filter\.alpha was not set and is now 0\.5"):
            swept(config(2.0, [1.1]) | {"filter": Damped(members=4, localization=2.0, alpha=0.5)}, out=tmp_path)

    def test_another_problem_is_refused(self, tmp_path):
        def closing_over(rate):
            return toy(lambda x, duration: rate * x)

        swept(ENKF, closing_over(0.5), out=tmp_path)
        assert swept(ENKF, closing_over(0.5), out=tmp_path).attrs["reused"] == 1
        for other in (closing_over(0.6), closing_over(0.5).replace(spinup=2), closing_over(0.5).replace(interval=2)):
            with pytest.raises(mf.InputError, match="the content of your problem has changed"):
                swept(ENKF, other, out=tmp_path)
        with pytest.raises(mf.InputError, match="made in Python"):
            mf.sweep(ENKF, out=tmp_path)

    def test_what_cannot_be_known_is_not_reused(self, tmp_path, caplog):
        lock = threading.Lock()
        problem = toy(lambda x, duration: x * (lock is not None))
        assert [swept(ENKF, problem, out=tmp_path).attrs["reused"] for _ in range(2)] == [0, 0]
        assert "the content of a lock cannot be read" in caplog.text

    def test_a_change_in_a_module_that_the_factory_imports_is_seen(self, cli, monkeypatch):
        Path("mine.py").write_text(
            "import numpy as np, jaxmfenkf as mf, my_rates\ndef make():\n"
            "    model = mf.models.StepModel(lambda x, t: my_rates.RATE * x, 2)\n"
            "    return mf.Problem(model, mf.Observations(np.ones((3, 2))), interval=1, initial=np.eye(4, 2))"
        )
        Path("my_rates.py").write_text("RATE = 0.5")
        words = ["sweep", *sets("problem.model=mine:make", "filter.kind=enkf", "run.seeds=[0, 1]"), "--json"]
        assert [summary(cli(*words))["reused"] for _ in range(2)] == [0, 2]
        monkeypatch.setattr(sys.modules["my_rates"], "RATE", 0.6)
        assert summary(cli(*words))["reused"] == 0

    def test_a_folder_that_knew_only_a_problems_arrays_is_checked_by_a_run(self, tmp_path):
        shutil.copytree(ROOT / "tests/fixtures/v2/own-sweep", tmp_path, dirs_exist_ok=True)
        config = ENKF | {"sweep": {"filter.inflation": [1.1, 1.2]}}
        with pytest.raises(mf.InputError, match="does not give the scores"):
            swept(config, toy(lambda x, duration: bend(x, duration, 0.8)), out=tmp_path)
        stored = xr.load_dataset(tmp_path / "sweep.nc")
        for _ in range(2):
            again = swept(config, out=tmp_path)
            assert again.attrs["reused"] == 2
            xr.testing.assert_equal(again["seconds"], stored["seconds"])


LEVEL = subspace_level(6, 3, 5, inflation=1.05)[0]


def noisy(state, duration, key):
    return bend(state, duration) + 0.1 * jax.random.normal(key, state.shape)


@pytest.mark.parametrize(
    ("filter", "problem"),
    [
        (mf.MFEnKF(members=3, inflation=1.1, levels=[LEVEL], localization=2.0, lag=1), toy(noisy, model_noise=0.2)),
        *(
            pytest.param(filter, toy(snapshots=STATES, truth=STATES[:7]), marks=pytest.mark.slow)
            for filter in [
                mf.EnKF(members=2, inflation=1.1, outlier_threshold=1.0, relaxation=0.5, calibrate=True, hybrid=0.1),
                mf.EnKF(members=3, update="transform", localization=1.0, neighbours=2, adaptive="local"),
                mf.EnKF(members=4, update="deterministic", inflation=1.3, inflation_cap=0.5, adaptive=True, lag=2),
                mf.EnKF(members=4, update="transform", relaxation=0.3, relax_to="perturbations", inflate="analysis"),
                mf.MFEnKF(members=2, levels=[LEVEL], noise="control", noise_scale=0.7, gain_weight=0.8),
                mf.MLEnKF(members=3, levels=[LEVEL], localization=2.0),
                mf.AnchoredEnKF(members=1, levels=[LEVEL], update="perturbed", inflation=1.1),
            ]
        ),
    ],
)
def test_a_padded_ensemble_scores_as_it_would_alone(filter, problem):
    assert padding.can_pad(filter, problem)
    sizes = tuple(size + 3 * (size > 1) for size in filter.sizes)
    expected, found = (
        eqx.filter_jit(run_once)((x, problem), 0, False) for x in (filter, padding.padded(filter, sizes))
    )
    assert {name: float(x) for name, x in found.items()} == pytest.approx(
        {name: float(x) for name, x in expected.items()}, rel=1e-9
    )


def test_sizes_are_padded_only_while_that_is_cheaper_than_compiling():
    cell = mf.EnKF(members=4), mf.presets.lorenz96()
    assert padding.shared_sizes(*cell, {(10,): 5, (20,): 5}, 1, "cpu") == {(10,): (20,), (20,): (20,)}
    assert padding.shared_sizes(*cell, {(10,): 5000, (20,): 5}, 1, "cpu") == {(10,): (10,), (20,): (20,)}
    assert padding.shared_sizes(*cell, {(10,): 5000, (20,): 5}, 1, "gpu") == {(10,): (20,), (20,): (20,)}
    assert not padding.can_pad(mf.EnKF(members=4, rotate=True), cell[1]) and not padding.can_pad(
        Damped(members=4), cell[1]
    )


class TestTuning:
    @pytest.fixture(scope="class")
    @classmethod
    def walk(cls):
        """A random walk with steps of 0.5, seen with errors of 0.3 and 2."""
        rng = np.random.default_rng(0)
        truth = np.cumsum(0.5 * rng.normal(size=(400, 2)), axis=0)
        observations = mf.Observations(truth + np.array([0.3, 2]) * rng.normal(size=truth.shape), error=[1.0, 1.0])
        model = mf.models.StepModel(lambda x, duration: x, 2)
        return mf.Problem(model, observations, interval=1, initial=rng.normal(size=(50, 2)), model_noise=0.2)

    def test_each_error_and_the_model_noise_are_learned_with_no_truth(self, walk):
        keys = ["problem.error", "problem.model_noise"]
        tuned = mf.tune(mf.EnKF(members=50), walk, KEY, parameters=keys, passes=3, seeds=1)
        assert tuned.objective == "likelihood"
        np.testing.assert_allclose(tuned.problem.observations.error, [0.3, 2], rtol=0.25)
        assert tuned.parameters == {"problem.model_noise": approx(0.5, rel=0.2)}
        with pytest.raises(mf.InputError, match="always lowers the misfit"):
            mf.tune(mf.EnKF(members=50), walk, KEY, parameters=keys, objective="misfit")

    def test_a_network_in_the_model_and_a_subclasss_float(self):
        network = eqx.nn.MLP(1, 1, 4, 1, key=KEY)
        model = mf.models.StepModel(lambda x, duration, net: x + net(x), 1, parameters={"net": network})
        problem = mf.Problem(model, mf.Observations(np.full((40, 1), 3.0)), interval=1, initial=[[2.9], [3.1]])
        keys = ["problem.parameters.net", "filter.alpha"]
        tuned = mf.tune(Damped(members=2, alpha=0.5), problem, KEY, parameters=keys, horizon=4, passes=4, seeds=1)
        assert min(step.objective for step in tuned.candidates) < 0.1 * tuned.candidates[0].objective
        assert type(tuned.filter.alpha) is float and tuned.filter.alpha == tuned.parameters["filter.alpha"] > 0.5
        assert not eqx.tree_equal(tuned.problem.model.parameters["net"], network)

    def test_a_tuned_error_is_written_so_that_the_observations_stay(self, cli):
        keys = sets("problem.cycles=100", "problem.error_scale=3", 'tune.parameters=["problem.error"]', "tune.seeds=1")
        tuned = summary(cli("tune", *LORENZ, *keys, "--set", "tune.objective=likelihood", "--json"))
        error = tuned["parameters"]["problem.error"]
        observations = mf.build("results/tune/tuned.toml")[1].observations
        assert error < 2 and observations.error == approx(error, rel=1e-5)
        np.testing.assert_array_equal(
            observations.values, mf.presets.lorenz96(cycles=100, precision="float32").observations.values
        )
