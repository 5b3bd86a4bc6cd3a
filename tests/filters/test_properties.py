"""Seeded draws of filter kind, update, localization, errors, gaps, parameters and levels."""

import dataclasses

import jax
import numpy as np
import pytest
from support import KEY, covariance, still

import jaxmfenkf as mf

SIZE, COUNT, RANK = 8, 7, 4
KINDS = ["EnKF", "EnKF", "MFEnKF", "MFEnKF", "MLEnKF", "ShrinkageEnKF", "AnchoredEnKF"]
DRAWS = [*range(24), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(24, 300))]


@dataclasses.dataclass
class Case:
    """A line of values, maybe with a number that has no place after it, and one record of some of the values."""

    kind: str
    options: dict
    ring: bool
    parts: list
    lift: np.ndarray
    project: np.ndarray
    snapshots: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    correlated: bool

    def analyse(self, **changes):
        """The mean and the principal ensemble."""
        case = dataclasses.replace(self, **changes)
        line = mf.Grid(SIZE, boundary="periodic" if case.ring else "open")
        grid = mf.Fields({"line": line, "rate": ()}) if case.parts[0].shape[1] > SIZE else line
        options = dict(case.options, members=len(case.parts[0]))
        if len(case.parts) > 1:
            options["levels"] = [
                mf.Level(still(RANK), project=case.project, lift=case.lift, members=len(case.parts[2]))
            ]
        filter = getattr(mf, case.kind)(**options)
        errors = {"covariance": case.errors} if case.correlated else {"error": np.diag(case.errors) ** 0.5}
        observation = mf.Observation(case.values, indices=case.indices, **errors)
        problem = mf.Problem(still(grid), interval=1, initial=case.parts[0], snapshots=case.snapshots)
        state, info = filter.analyse(filter.init(problem, KEY).with_parts(case.parts), observation, KEY)
        return np.asarray(info.mean), np.asarray(state.ensemble)

    def keeping(self, rows):
        return {"indices": self.indices[rows], "values": self.values[rows], "errors": self.errors[np.ix_(rows, rows)]}


def draw(seed):
    rng = np.random.default_rng([13, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kind, size = KINDS[seed % len(KINDS)], SIZE + pick(0, 0, 1)
    options = {"update": pick("perturbed", "deterministic", "transform"), "inflation": pick(1.0, 1.2)}
    if pick(False, True, True):
        options |= {"localization": pick(0.7, 2.0, 30.0), "taper": pick("gaussian", "gaspari-cohn")}
        options |= {"neighbours": pick(None, None, 3)} if kind not in KINDS[4:6] else {}
    options |= {"hybrid": pick(None, None, 0.3)} if kind not in KINDS[4:6] else {}
    options |= pick({}, {}, {"relaxation": 0.5}, {"inflation_cap": 0.7}, {"outlier_threshold": 2.0})
    lift = np.vstack([np.ones(size), rng.normal(size=(RANK - 1, size))])
    project = np.linalg.pinv(lift).T
    parts = [rng.normal(size=(pick(4, 11), size))]
    if kind not in ("EnKF", "ShrinkageEnKF"):
        parts += [parts[0] @ project.T + 0.1 * rng.normal(size=(len(parts[0]), RANK)), rng.normal(size=(12, RANK))]
    deviations, correlated = 10 ** rng.uniform(pick(-3, -0.5), 0.5, COUNT), pick(False, False, True)
    indices = rng.integers(0, SIZE, COUNT)
    errors = (0.5 * correlated) ** np.abs(np.subtract.outer(*[np.arange(COUNT)] * 2)) * np.outer(deviations, deviations)
    values = rng.normal(size=SIZE)[indices] + deviations * rng.normal(size=COUNT)
    values[rng.integers(COUNT)] = np.nan
    snapshots = rng.normal(size=(14, size))
    return Case(kind, options, pick(False, True), parts, lift, project, snapshots, indices, values, errors, correlated)


def dense_mean(case):
    """The Kalman update with the paper's covariance, where that is the filter's."""
    options = case.options
    if case.kind in KINDS[4:6] or {"localization", "outlier_threshold"} & set(options):
        return None
    lifted = [case.parts[0], *(part @ case.lift for part in case.parts[1:])]
    mean, cov = lifted[0].mean(axis=0), covariance(lifted[0])
    if len(lifted) > 1:
        weight = 0.5 if case.kind == "MFEnKF" else 1
        mean = mean - weight * (lifted[1].mean(axis=0) - lifted[2].mean(axis=0))
        boost = options["inflation"] if case.kind == "MFEnKF" and "inflation_cap" not in options else 1
        cov = covariance(lifted[0] - weight * lifted[1]) + covariance(weight * lifted[2] / boost)
    cov *= 1 if "inflation_cap" in options else options["inflation"] ** 2
    cov += (options["hybrid"] or 0) * covariance(case.snapshots)
    own = case.keeping(np.flatnonzero(np.isfinite(case.values)))
    seen = own["indices"]
    if case.kind == "AnchoredEnKF":  # What the level cannot hold is an error of the observations.
        unresolved = case.snapshots - case.snapshots @ case.project.T @ case.lift
        own["errors"] = own["errors"] + np.diag(unresolved.var(axis=0, ddof=1)[seen])
    return mean + cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)] + own["errors"], own["values"] - mean[seen])


@pytest.mark.parametrize("seed", DRAWS)
def test_an_analysis_does_not_depend_on_how_it_is_written_down(seed):
    case, rng = draw(seed), np.random.default_rng(seed)
    mean, ensemble = case.analyse()
    random = case.options["update"] == "perturbed"

    def check(found, undo=lambda x: x, same_draws=True):
        np.testing.assert_allclose(undo(found[0]), mean, atol=1e-6, err_msg=str(case.options))
        if same_draws or not random:
            np.testing.assert_allclose(undo(found[1]), ensemble, atol=1e-6, err_msg=str(case.options))

    if (expected := dense_mean(case)) is not None:
        np.testing.assert_allclose(mean, expected, atol=1e-6)

    units = 10 ** rng.uniform(-6, 6, len(mean))
    own = units[case.indices]
    rescaled = case.analyse(
        parts=[case.parts[0] * units, *case.parts[1:]],
        **{name: getattr(case, name) * units for name in ("lift", "snapshots")},
        project=case.project / units,
        values=case.values * own,
        errors=case.errors * np.outer(own, own),
    )
    check(rescaled, lambda x: x / units)

    shifts = [50.0, *[50 * np.eye(RANK)[0]] * 2]
    parts = [part + shift for part, shift in zip(case.parts, shifts, strict=False)]
    check(case.analyse(parts=parts, snapshots=case.snapshots + 50, values=case.values + 50), lambda x: x - 50)

    check(case.analyse(**case.keeping(rng.permutation(COUNT))), same_draws=False)

    order = rng.permutation(len(ensemble))
    # The anchored filter's members are the ancillary's first, whatever the order of their own forecasts.
    kept = len(ensemble) * (case.kind == "AnchoredEnKF")
    ancillaries = [np.concatenate([part[:kept], part[kept:][::-1]]) for part in case.parts[2:]]
    found = case.analyse(parts=[*(part[order] for part in case.parts[:2]), *ancillaries])
    check((found[0], found[1] if kept else found[1][np.argsort(order)]), same_draws=False)

    if seed % 4 == 0 or seed >= 24:  # This one compiles anew.
        check(case.analyse(**case.keeping(np.flatnonzero(np.isfinite(case.values)))), same_draws=False)
    if seed >= 24 and seed % 20 == 0:
        jax.clear_caches()
