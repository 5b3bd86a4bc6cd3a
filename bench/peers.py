"""Lorenz-96 in float64 against DAPPER and cuthbert, if they are installed: pip install ".[bench]"."""

import copy
import functools
import importlib.util
import sys
from unittest import mock

import jax
import jax.numpy as jnp
from published import SET_UPS
from timing import row, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import on_device

KEY, CYCLES = jax.random.key(0), 500
OURS = {
    "EnKF, N = 40": mf.EnKF(members=40, inflation=1.06, inflate="analysis"),
    "LETKF, N = 7": mf.EnKF(
        members=7,
        inflation=1.04,
        inflate="analysis",
        update="transform",
        rotate=True,
        localization=4.0,
        taper="gaspari-cohn",
        patch=2,  # DAPPER's set-up also analyses two variables at a time.
    ),
}


def against_dapper(problem):
    import dapper
    import dapper.da_methods as methods
    import dapper.tools.progressbar
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    dapper.tools.progressbar.disable_user_interaction = True
    HMM.tseq.Ko = CYCLES - 1
    truth, observations = HMM.simulate()
    theirs = {
        "EnKF, N = 40": methods.EnKF("PertObs", N=40, infl=1.06),
        "LETKF, N = 7": methods.LETKF(N=7, rot=True, infl=1.04, loc_rad=4),
    }
    for name, method in theirs.items():

        def run(method=method):
            copy.deepcopy(method).assimilate(HMM, truth, observations, liveplots=False)

        def run_without_statistics(run=run):
            with mock.patch.object(dapper.stats.Stats, "assess", lambda *_, **__: None):
                run()

        ours = lambda name=name: mf.assimilate(OURS[name], problem, KEY)  # noqa: E731
        times = side_by_side({"ours": ours, "dapper": run, "bare": run_without_statistics}, repeats=2)
        detail = (
            f"{1e6 * times['ours'] / CYCLES:.0f} µs against {1e6 * times['dapper'] / CYCLES:.0f} per cycle; "
            f"statistics are {1 - times['bare'] / times['dapper']:.0%} of DAPPER's time, "
            f"and without them the ratio is {times['bare'] / times['ours']:.1f}"
        )
        yield row(
            f"Lorenz-96 {name}, against DAPPER {dapper.__version__}",
            times["dapper"] / times["ours"],
            at_least=20,
            detail=detail,
        )


def published_against_dapper(_):
    import dapper.da_methods as methods

    cycles = 200
    for name, own in SET_UPS.items():
        module, method, arguments = own.theirs
        model = copy.deepcopy(importlib.import_module(f"dapper.mods.{module}").HMM)
        model.tseq.dko = round(own.interval / model.tseq.dt)
        model.tseq.Ko = cycles - 1
        truth, observations = model.simulate()
        theirs = getattr(methods, method)(**arguments)
        problem = on_device(own.problem(cycles))
        contenders = {
            "ours": functools.partial(mf.assimilate, own.filter, problem, KEY),
            "dapper": functools.partial(_dapper_run, theirs, model, truth, observations),
        }
        times = side_by_side(contenders, repeats=2)
        detail = f"{1e6 * times['ours'] / cycles:.0f} µs against {1e6 * times['dapper'] / cycles:.0f} per cycle"
        yield row(f"{name}, against DAPPER", times["dapper"] / times["ours"], at_least=10, detail=detail)


def _dapper_run(method, model, truth, observations):
    copy.deepcopy(method).assimilate(model, truth, observations, liveplots=False)


def against_cuthbert(problem):
    import cuthbert
    from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter

    def runner(subspace, jit):
        theirs = build_filter(
            lambda key: problem.truth[0] + 0.001**0.5 * jax.random.normal(key, (40,)),
            lambda _: lambda state, key: problem.model.advance(state, 0.05),
            lambda values: (lambda state: state, jnp.ones(40) if subspace else jnp.eye(40), values),
            n_particles=40,
            inflation=0.06,
            ensemble_subspace=subspace,
        )
        run = jit(lambda values, key: cuthbert.filter(theirs, values, theirs.init_prepare(key=key), key=key).mean)
        error = jnp.sqrt(jnp.mean((run(problem.observations.values, KEY) - problem.truth) ** 2))
        if not error < 0.3:
            raise RuntimeError(f"cuthbert is not set up to track the truth: RMSE {error}")
        return lambda: run(problem.observations.values, KEY)

    modes = {(subspace, jit): runner(subspace, jit) for subspace in (False, True) for jit in (jax.jit, compiled)}
    times = side_by_side({"ours": lambda: mf.assimilate(OURS["EnKF, N = 40"], problem, KEY), **modes}, repeats=15)
    best = min(times[mode] for mode in modes)
    detail = f"{1e6 * times['ours'] / CYCLES:.0f} µs against {1e6 * best / CYCLES:.0f} per cycle, its fastest mode"
    yield row("Lorenz-96 EnKF, N = 40, against cuthbert", best / times["ours"], at_least=1.5, detail=detail)


def measure():
    jax.config.update("jax_enable_x64", True)
    problem = on_device(mf.presets.lorenz96(cycles=CYCLES))
    for peer, compare in (
        ("dapper", against_dapper),
        ("dapper", published_against_dapper),
        ("cuthbert", against_cuthbert),
    ):
        if importlib.util.find_spec(peer):
            yield from compare(problem)
        else:
            print(f"  {peer} is not installed, so it is left out", file=sys.stderr)
