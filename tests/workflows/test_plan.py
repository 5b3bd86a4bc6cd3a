"""Choosing a filter for a budget."""

import json
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, sets, still, summary

import jaxmfenkf as mf
from jaxmfenkf.experiments.planning import budgets, pilot, planner
from jaxmfenkf.experiments.planning.designs import Design, designs_for, least_budget
from jaxmfenkf.experiments.planning.pilot import longest_steps, measure_correlations
from jaxmfenkf.experiments.planning.resolutions import Priced, further_levels
from jaxmfenkf.experiments.planning.search import moved_alike, search
from jaxmfenkf.experiments.planning.trials import Trials
from jaxmfenkf.models.base import stepped


def level(model):
    return mf.Level(model, project=np.eye(40), lift=np.eye(40), members=2)


GOOD, USELESS = level(mf.models.lorenz96(forcing=7.8)), level(mf.models.StepModel(lambda x, _: x[::-1], 40))


@pytest.fixture(scope="module")
def problem():
    return mf.presets.lorenz96(cycles=120, spinup=40)


def test_the_search_finds_the_bottom_of_a_bowl():
    trials, seen = search({"inflation": 1.04, "localization": 3.0, "hybrid": 1e-3}), []
    with pytest.raises(StopIteration):
        x = next(trials)
        while len(seen) < 80:
            height = 1 + 50 * (x["inflation"] - 0.95) ** 2 + math.log(x["localization"] / 20) ** 2
            seen.append((height + math.log10(x["hybrid"] / 0.01) ** 2, x))
            x = trials.send(seen[-1][0])
    best = min(seen, key=lambda pair: pair[0])[1]
    assert best == pytest.approx({"inflation": 0.95, "localization": 20, "hybrid": 0.01}, rel=0.1)


def test_a_valley_that_lies_between_two_steps_is_found_in_four_trials():
    trials = search({"localization": 6.0}, openings=False)
    seen = [next(trials)["localization"]]
    for _ in range(3):
        seen.append(trials.send(1 + math.log(seen[-1] / 5.2) ** 2)["localization"])
    assert seen == [6, 9, 4, 5.2]


def test_one_search_takes_the_steps_of_another():
    start = {"localization": 8.0, "inflation": 1.02, "displacement": 1.3}
    end = {"localization": 4.0, "inflation": 1.02, "displacement": 2.0}
    moved = moved_alike({"localization": 6.0, "inflation": 1.05, "hybrid": 0.01}, start, end)
    assert moved == {"localization": 3.0, "inflation": 1.05, "hybrid": 0.01}


def test_no_design_costs_more_than_its_budget_and_the_least_budget_buys_one():
    rng = np.random.default_rng(0)
    for _ in range(200):
        costs = list(10 ** rng.uniform(-3, 0.3, 2))
        budget = least_budget(costs) * rng.choice([1, rng.uniform(1, 20)])
        designs = designs_for(budget, costs, rng.uniform(0, 1, 2), 50)
        assert designs and not designs_for(0.999 * least_budget(costs), costs, [1, 1], 50)
        for x in designs:
            cheap = sum(costs[n] * (x.members[0] + count) for n, count in zip(x.levels, x.members[1:], strict=True))
            assert x.members[0] + cheap == pytest.approx(x.cost) and x.cost <= budget


@pytest.mark.slow
def test_a_good_level_is_kept_a_useless_one_dropped_and_the_truth_not_seen(problem, capsys):
    start, options = mf.MFEnKF(members=2, levels=[USELESS, GOOD]), {"budget": 3, "costs": [0.01, 0.1], "trials": 30}
    plan = mf.plan(start, problem.replace(truth=0 * problem.truth), KEY, **options)
    assert "at most 30 runs of 120 cycles" in capsys.readouterr().err and plan.trials <= 30
    assert (plan.kind, plan.members, plan.cost) == ("anchored", [1, 19], pytest.approx(3))
    assert plan.correlations[0] < 0.3 < 0.99 < plan.correlations[1] and "level 1: cost 0.1" in repr(plan)
    assert mf.assimilate(plan.filter, problem, KEY).rmse < 0.27
    assert mf.plan(start, problem.replace(truth=None), KEY, **options).summary() == plan.summary()

    alone = mf.plan(mf.MFEnKF(members=2, levels=[USELESS]), problem, KEY, budget=3.5, costs=[0.01], trials=3)
    assert type(alone.filter) is mf.EnKF and alone.members == [3]


def test_cheap_members_are_limited_by_the_budget_alone(problem, monkeypatch):
    start, options = mf.AnchoredEnKF(members=1, levels=[GOOD]), {"budget": 1.9, "costs": [0.005], "progress": False}
    assert mf.plan(start, problem, KEY, trials=1, **options).members == [1, 179]

    # Where the analysis is heavy they start few, and double while that pays.
    monkeypatch.setattr(budgets, "_QUICK_ANALYSIS", 0)
    monkeypatch.setattr(Trials, "score", lambda runs, design, *_: abs(math.log(design.members[-1] / 400)))
    assert mf.plan(start, problem, KEY, **options | {"costs": [0.0005]}).members == [1, 400]
    assert mf.plan(start, problem, KEY, **options).members == [1, 179]


def test_the_correlation_is_that_of_anomalies_and_ignores_a_bias(problem):
    shifted = level(mf.models.StepModel(lambda x, duration: problem.model.advance(x, duration) + 5, 40))
    assert measure_correlations(problem, [shifted], problem.pool[:8], 0) == [pytest.approx(1)]


def test_bad_budgets_and_costs_are_refused(problem):
    start = mf.MFEnKF(members=2, levels=[GOOD])
    with pytest.raises(mf.InputError, match=r"Raise it to at least 1\.3\."):
        mf.plan(start, problem, KEY, budget=1.2, costs=[0.1])
    with pytest.raises(mf.InputError, match="one number for each"):
        mf.plan(start, problem, KEY, budget=4, costs=[0.1, 0.1])


def test_the_command_writes_a_configuration_that_is_the_planned_filter(cli):
    words = sets("problem.model=lorenz96", "problem.cycles=80", "filter.levels.0.rank=40", "plan.trials=6")
    report = summary(cli("plan", "--budget", "3", *words, *sets("plan.costs=[0.1]"), "--out", "p", "--json"))
    filter, _ = mf.build("p/planned.toml")
    assert [filter.members, filter.levels[0].members] == report["members"] and report["cost"] <= 3
    assert float(filter.localization) == report["candidates"][0]["settings"]["localization"]
    assert (filter.adaptive, filter.first_localization) == ("recovery", pytest.approx(1, abs=0.05))
    assert Path("p/plan.png").exists() and json.loads(Path("p/plan.json").read_text())["plan"]["cost"] <= 3
    assert "already exists" in cli("plan", "--budget", "3", *words, "--out", "p").stderr


def test_by_the_clock_every_design_fills_the_budget_and_the_rivals_are_candidates(problem):
    def relative_time(design):
        """An analysis costs a full member, and a twentieth of one for each cheap member."""
        return (1 + design.members[0] / (design.step_factor or 1) + 0.15 * sum(design.members[1:])) / 9

    budget = budgets.TimedBudget(
        8, problem, [0.1], [0.95], {"enkf", "mfenkf", "anchored", "level", "enoi"}, relative_time, 2.0
    )
    designs = budget.designs()
    assert [design.kind for design in designs] == ["enkf", "enkf", "enoi", "anchored", "level", "mfenkf"]
    assert str(designs[1]) == "EnKF, 16, steps × 2"
    assert all(0.85 <= relative_time(design) <= 1 for design in designs if design.kind != "enoi")


def test_full_runs_beside_a_level_keep_a_margin_in_their_step(problem):
    budget = budgets.TimedBudget(8, problem, [0.1], [0.95], {"enkf", "anchored"}, lambda design: 0.9, 2.0)
    assert {(x.kind, x.step_factor) for x in budget.designs()} == {("enkf", None), ("enkf", 2.0), ("anchored", 1.6)}


@pytest.mark.parametrize(("each", "expected"), [(0.12, ["members"]), (0.3, ["members", None])])
def test_a_displacement_that_takes_long_is_also_left_out(problem, each, expected):
    def relative_time(design):
        return (1 + (each if design.displace else 0.12) * design.members[1]) / 8

    budget = budgets.TimedBudget(8, problem, [0.1], [0.95], {"anchored"}, relative_time, None, displace={0: "members"})
    designs = budget.designs()
    assert [design.displace for design in designs] == expected
    assert all(0.85 <= relative_time(design) <= 1 for design in designs)


@pytest.mark.parametrize(
    ("lacks", "may_rerun", "expected"),
    [
        ("members", True, ["anchored, 1 + 28 of level 0, members displaced, rerun"]),
        ("mean", True, ["anchored, 1 + 28 of level 0, mean displaced"]),
        ("members", False, []),
        (None, True, []),
    ],
)
def test_a_richer_design_gives_up_members_to_stay_in_the_budget(problem, lacks, may_rerun, expected):
    def relative_time(design):
        return (1 + (design.rerun or design.displace == "mean") + 0.2 * design.members[1]) / 8

    options = {"may_rerun": may_rerun, "displace": {0: lacks}}
    budget = budgets.TimedBudget(8, problem, [0.16], [0.95], {"anchored"}, relative_time, None, **options)
    (design,) = budget.designs()
    assert design.members[1] > 30
    assert list(map(str, budget.richer(design))) == expected


@pytest.mark.parametrize(("each", "step_factor"), [(0.2, 1.6), (0.05, None)])
def test_with_plenty_of_members_a_rerun_takes_the_models_own_steps(problem, each, step_factor):
    def relative_time(design):
        return ((1 + design.rerun) / (design.step_factor or 1) + each * design.members[1]) / 8

    options = {"may_rerun": True, "displace": {0: "members"}}
    budget = budgets.TimedBudget(8, problem, [0.8 * each], [0.95], {"anchored"}, relative_time, 2.0, **options)
    (richer,) = budget.richer(*budget._with_one_level(0))
    assert richer.step_factor == step_factor and 0.85 <= relative_time(richer) <= 1


@pytest.mark.parametrize(("slowness", "pace"), [(1.0, None), (1.1, 1.1), (1.21, 1.2)])
def test_the_pilot_finds_how_much_too_slow_a_coarse_model_is(slowness, pace):
    def drifting(size, speed):
        def step(x, duration):
            return jnp.fft.irfft(jnp.fft.rfft(x) * jnp.exp(-1j * speed * duration * np.arange(size // 2 + 1)), size)

        return mf.models.StepModel(step, mf.Grid(size, boundary="periodic"))

    states = np.fft.irfft(np.random.default_rng(0).normal(size=(8, 4)), 32)
    observations = mf.Observations(np.zeros((1, 1)), indices=[0], error=1.0)
    drift = mf.Problem(drifting(32, 0.3), observations, interval=1.0, initial=states)
    coarse = mf.grid_level(drift.model, coarse=drifting(16, 0.3 / slowness), members=2)
    assert pilot.best_pace(drift, coarse, states, 0) == pace


@pytest.mark.parametrize(("stated_error", "adaptive"), [(1.0, "recovery"), (0.5, False)])
def test_recovery_is_left_out_where_the_errors_are_stated_too_small(problem, stated_error, adaptive):
    observations = mf.Observations(problem.observations.values, indices=np.arange(40), error=stated_error)
    runs = Trials(mf.EnKF(members=2), [], problem.replace(observations=observations), KEY, 120, 20, is_timed=False)
    planner._safeguard(runs)
    assert (runs.start.adaptive, runs.start.conserve) == (adaptive, False)


@pytest.mark.parametrize(("shape", "count", "spacing"), [((61,), 6, 10), ((21, 41), 8, 10), ((2, 21, 21), 16, 5)])
def test_the_first_radius_is_the_distance_between_observations(shape, count, spacing):
    grid = mf.Grid(shape, boundary=("none", "open", "open")[-len(shape) :])
    values = np.zeros((2, count + 1))
    values[:, 0] = values[0, 1] = np.nan
    observations = mf.Observations(values, indices=np.arange(count + 1), error=1.0)
    problem = mf.Problem(still(grid), observations, interval=1.0, initial=np.zeros((2, *shape)))
    assert Trials(mf.EnKF(members=2), [], problem, KEY, 2, 2, is_timed=False).observations_spacing() == spacing


def test_a_plan_conserves_the_means_that_the_snapshots_and_the_initial_states_share(problem):
    def conserves(**states):
        runs = trials_of(problem.replace(**states), mf.EnKF(members=2, adaptive=True))
        planner._safeguard(runs)
        return runs.start.conserve

    centred = problem.pool - problem.pool.mean(axis=1, keepdims=True)
    assert conserves(snapshots=centred, initial=centred)
    assert not conserves(snapshots=problem.pool, initial=centred)
    assert not conserves(snapshots=centred, initial=problem.pool)


def trials_of(problem, start=None, levels=(GOOD,)):
    return Trials(start or mf.EnKF(members=2), list(levels), problem, KEY, cycles=10, chunk=10, is_timed=True)


def test_a_filter_that_blows_up_for_its_radius_does_not_cost_the_model_its_longer_steps(problem, monkeypatch):
    runs = trials_of(problem)
    usual = runs.first_settings(Design("enkf", (pilot.MEMBERS,), (), 0))["localization"]

    def score(runs, design, settings, stream):
        is_stable = runs.problem.model.integrator == stepped(problem.model, 2.0).integrator
        return 1.0 if settings["localization"] < usual and is_stable else math.inf

    monkeypatch.setattr(Trials, "score", score)
    assert planner._proven_steps(runs, None, 4.0) == 2


def test_a_small_ensemble_starts_its_search_more_cautiously(problem):
    small, large = (trials_of(problem).first_settings(Design("enkf", (count,), (), 0)) for count in (3, 48))
    assert small["inflation"] > large["inflation"] > 1
    assert small["hybrid"] > large["hybrid"] > 0
    assert small["localization"] < large["localization"]


def test_where_the_observations_move_only_a_design_of_its_own_pays_for_a_hybrid(problem):
    indices = np.random.default_rng(0).integers(40, size=(problem.cycles, 5))
    moving = problem.replace(observations=mf.Observations(np.zeros(indices.shape), indices=indices, error=1.0))
    assert trials_of(problem).enkf(4).hybrid is not None
    assert trials_of(moving).enkf(4).hybrid is None
    assert trials_of(moving, mf.EnKF(members=2, hybrid=0.5)).enkf(4).hybrid == 0.5

    def relative_time(design):
        return (design.members[0] + 2.5 * design.hybrid) / 8

    runs = trials_of(moving)
    designs = budgets.TimedBudget(8, moving, [], [], {"enkf"}, relative_time, None, runs.hybrid_costs_time).designs()
    assert list(map(str, designs)) == ["EnKF, 8", "hybrid EnKF, 5"]
    assert runs.filter(designs[1]).hybrid > 0


def sides_made(budget, cost_of):
    model = mf.models.SQG(96)

    def price(level):
        return Priced(level, cost_of(level.model.size))

    made = further_levels(model, [price(mf.grid_level(model, members=2, coarsen=2))], budget, price)
    assert [round(96 / coarsen) for coarsen in made] == [own.level.model.size for own in made.values()]
    return [own.level.model.size for own in made.values()]


@pytest.mark.parametrize(("budget", "sides"), [(1.5, [30]), (4, [64]), (12, [64]), (500, [])])
def test_a_plan_makes_the_grids_on_which_its_budget_buys_enough_members(budget, sides):
    """A member costs the fourth power of the side, so 64 points cost a fifth, and a budget of 12 buys 44 of them."""
    assert sides_made(budget, lambda side: (side / 96) ** 4) == sides


def test_a_grid_that_costs_less_than_was_guessed_gives_way_to_a_finer_one():
    assert sides_made(12, {48: 1 / 16, 64: 0.11, 72: 0.2}.get) == [72]


def test_a_plan_makes_no_grid_unless_the_model_can_and_one_was_given(problem):
    fixed = mf.models.StepModel(lambda x, _: x, mf.Grid(96, boundary="periodic"))
    coarse = mf.grid_level(
        fixed, members=2, coarse=mf.models.StepModel(lambda x, _: x, mf.Grid(48, boundary="periodic"))
    )
    assert further_levels(fixed, [Priced(coarse, 1 / 16)], 12, pytest.fail) == {}
    assert further_levels(problem.model, [Priced(GOOD, 1 / 16)], 12, pytest.fail) == {}


@pytest.mark.slow
def test_the_command_writes_the_grid_that_the_plan_made(cli, monkeypatch):
    monkeypatch.setattr(pilot, "measure_costs", lambda problem, levels, *_: [0.02] * len(levels))
    monkeypatch.setattr(budgets.Stopwatch, "__call__", lambda watch, filter: 0.9)
    monkeypatch.setattr(
        Trials, "score", lambda runs, x, *_: 2 - (x.levels == (1,)) * (x.kind == "anchored") - x.rerun / 2
    )
    monkeypatch.setattr(pilot, "best_pace", lambda *_: 1.1)
    words = sets("problem.model=sqg", "problem.parameters.size=32", "problem.cycles=6", "problem.spinup=2")
    words += sets('filter.levels=[{kind="grid", coarsen=4}]', "plan.trials=24")
    report = summary(cli("plan", "--budget", "8", *words, "--out", "p", "--json"))
    assert [level["kept"] for level in report["levels"]][:2] == [False, True]
    filter, planned = mf.build("p/planned.toml")
    assert filter.levels[0].model.size == round(32 / report["levels"][1]["coarsen"]) > 8
    assert (filter.rerun, filter.levels[0].pace) == pytest.approx((0.7, 1.1))
    assert np.isfinite(mf.assimilate(filter, planned, KEY).rmse)


def test_a_step_is_lengthened_only_while_the_forecast_stays_the_same(problem):
    def factor(steps):
        model = mf.models.ODE(lambda x: -30 * x + 25 * x.mean(), 40, integrator=mf.integrators.RK4(steps=steps))
        return longest_steps(problem.replace(model=model), None, problem.pool[:8], 0)

    assert factor(2) is None
    assert 2 <= factor(12) <= 4


@pytest.mark.parametrize(("rate", "is_borne"), [(1.5, True), (2.7, False)])
def test_one_step_a_cycle_needs_a_margin_too(problem, rate, is_borne):
    """Only the last variable is quick, and the members agree on it. RK4 bears a rate of 2.8 times its step."""
    rates = np.r_[np.full(39, 0.1), rate] / problem.interval
    model = mf.models.ODE(lambda x: -rates * x, 40, integrator=mf.integrators.RK4(steps=4))
    ensemble = np.array(problem.pool[:8]) * (np.arange(40) < 39)
    assert (longest_steps(problem.replace(model=model), None, ensemble, 0) == 4) == is_borne


@pytest.mark.slow
def test_by_the_clock_a_cheap_model_that_is_perfect_needs_no_full_run(cli):
    Path("slow.py").write_text(
        "import numpy as np\nimport jaxmfenkf as mf\n"
        "def problem():\n"
        "    preset = mf.presets.lorenz96(cycles=60, spinup=30)\n"
        "    steps = mf.integrators.RK4(steps=200)\n"
        "    exact = mf.models.ODE(preset.model.tendency, preset.model.grid, integrator=steps)\n"
        "    return preset.replace(model=mf.models.StepModel(lambda x, dt: exact.advance(x, dt), exact.grid))\n"
        "def level(problem):\n"
        "    return mf.Level(mf.models.lorenz96(), project=np.eye(40), lift=np.eye(40), members=2)\n"
    )
    words = sets("problem.model=slow.py:problem", 'filter.levels=[{kind="custom", factory="slow.py:level"}]')
    report = summary(cli("plan", "--budget", "3", *words, *sets("plan.trials=8"), "--out", "p", "--json"))
    assert report["is_timed"] and report["cost"] <= 3
    assert {"enkf", "level"} <= {candidate["kind"] for candidate in report["candidates"]}
    filter, planned = mf.build("p/planned.toml")
    assert filter.levels[0].members == report["members"][1]
    assert mf.assimilate(filter, planned, KEY).rmse < 0.5
