"""RMSE against time for every family of filter on the double gyre: python bench/families.py [DIR]

Every filter gets the same effort: a compass search of six runs on truth 1. Its best setting is then scored on truth 0
with three seeds. These scores are kept in DIR as they finish. Last, all filters take turns on one device to be timed,
for which nothing else should be running.
"""

import itertools
import json
import multiprocessing
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
import jax
import numpy as np
import timing

import jaxmfenkf as mf
from jaxmfenkf.core.atomic import write_text
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.plots.files import save
from jaxmfenkf.plots.style import line_style, logarithmic, new_figure

CHUNK, TUNING_RUNS, TUNING_CYCLES, TIMED_CHUNKS = 25, 6, 250, 3
COMMON = {"update": "deterministic", "adaptive": True, "inflation": 1.0}
POD = {"kind": "pod", "rank": 50, "inner_product": "energy", "members": 40, "inflation": 1.0}
GRID = {"kind": "grid", "members": 24, "inflation": 1.0}
STEPS = {"hybrid": 3.0, "localization": 1.4, "inflation": 1.04}


def start(members, radius, **options):
    return COMMON | {"members": members, "localization": radius} | options


# For each family, where the search starts at each budget.
FAMILIES = {
    "localized EnKF": [start(n, radius, kind="enkf") for n, radius in ((4, 10), (8, 18), (16, 30))],
    "hybrid EnKF": [
        start(n, radius, kind="enkf", hybrid=share)
        for n, radius, share in ((2, 14, 6e-3), (4, 16, 3e-3), (8, 22, 1e-3))
    ],
    "LETKF": [start(8, 14, kind="enkf", update="transform", patch=8)],
    "shrinkage EnKF": [start(n, 20, kind="shrinkage") for n in (4, 8)],
    "MLEnKF, POD": [start(4, 25, kind="mlenkf", levels=[POD])],
    "MFEnKF, POD": [start(n, 30, levels=[POD]) for n in (2, 4, 8)],
    "MFEnKF, learned POD": [start(4, 30, levels=[POD | {"learned": True}])],
    "MFEnKF, grid": [start(n, 24, levels=[GRID | {"members": size}]) for n, size in ((2, 10), (2, 24), (4, 32))],
    "hybrid MFEnKF, grid": [start(2, 21, hybrid=1e-3, levels=[GRID | {"members": size}]) for size in (10, 18)],
    "MFEnKF, learned grid": [start(2, 24, levels=[GRID | {"learned": True}])],
}
UNTUNED = {
    "the paper's MFEnKF": [{"members": 4}],
    "the paper's EnKF": [{"kind": "enkf", "members": 40}],
    "localized EnKF, not tuned": [start(40, 60, kind="enkf")],
}


def with_numbers(filter, numbers):
    return replace(filter, **{name: np.asarray(value, float) for name, value in numbers.items()})


def chunks(filter, problem, seed):
    return mf.assimilate_in_chunks(filter, problem, jax.random.key(seed), chunk=CHUNK)


def rmse(filter, problem, seed, cycles=350):
    pieces = itertools.islice(chunks(filter, problem, seed), cycles // CHUNK)
    errors = np.concatenate([piece.history.error for piece in pieces])
    return float(np.sqrt(np.mean(errors[problem.spinup :] ** 2))) if np.isfinite(errors).all() else np.inf


def compass_search(score, best):
    """Try each number up and down in turn. After a gain, go on the same way and skip the way back."""
    moves = [(name, STEPS[name] ** sign) for name in best for sign in (1, -1)]
    lowest = score(best)
    for _ in range(TUNING_RUNS - 1):
        name, factor = moves[0]
        trial = best | {name: best[name] * factor}
        if (value := score(trial)) < lowest:
            best, lowest = trial, value
            moves.sort(key=lambda move: move[0] == name and move[1] != factor)
        else:
            moves.append(moves.pop(0))
    return best


def tune_and_score(family, options, path):
    if path.exists():
        return
    use_cache(path.parent)
    (filter, problem), numbers = mf.build({"filter": options}), {}
    if family in FAMILIES:
        other = mf.presets.double_gyre(seed=1)
        numbers = compass_search(
            lambda numbers: rmse(with_numbers(filter, numbers), other, 0, TUNING_CYCLES),
            {name: options[name] for name in STEPS if name in options},
        )
    scores = [rmse(with_numbers(filter, numbers), problem, seed) for seed in range(3)]
    print(" ", path.stem, numbers, np.round(scores, 3), file=sys.stderr, flush=True)
    write_text(path, json.dumps({"numbers": numbers, "rmse": scores}))


def use_cache(folder):
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))


def milliseconds_per_cycle(filters):
    runs = [chunks(*mf.build({"filter": options}), 0) for options in filters]
    rounds = [[timing.seconds(lambda run=run: next(run, None)) for run in runs] for _ in range(1 + TIMED_CHUNKS)]
    return 1e3 * np.mean(rounds[1:], axis=0) / CHUNK


def size_of(options):
    return "+".join(str(part["members"]) for part in (options, *options.get("levels", [])))


def draw(points):
    figure = new_figure(9.5, 5.5)
    axes, labelled = figure.subplots(), []
    for index, (family, group) in enumerate(itertools.groupby(points, key=lambda point: point["family"])):
        own = [(point["time"], np.mean(point["rmse"]), point["size"]) for point in group]
        failed = "".join(f" ({size} diverged)" for _, score, size in own if not np.isfinite(score))
        style = line_style(index) | {"markersize": 8, "fillstyle": "full" if index < 8 else "none"}
        axes.plot(*list(zip(*own, strict=True))[:2], label=family + failed, **style)
        for time, score, size in own:
            crowded = any(abs(np.log(time / x)) < 0.15 and abs(np.log(score / y)) < 0.025 for x, y in labelled)
            place = {"xytext": (-6, -10), "ha": "right"} if crowded else {"xytext": (5, 4)}
            axes.annotate(size, (time, score), textcoords="offset points", fontsize=8, color=style["color"], **place)
            labelled.append((time, score))
    logarithmic(axes, "x")
    axes.set(xlabel="time per cycle on one device (ms)", ylabel="RMSE of ψ (nondimensional)")
    figure.legend(loc="outside right center", fontsize="small", title="Labels: full-order + cheap members")
    return figure


def main(out):
    jobs = [
        (family, options, out / f"{''.join(filter(str.isalnum, family))}-{size_of(options)}.json")
        for family, budgets in (FAMILIES | UNTUNED).items()
        for options in budgets
    ]
    mf.presets.double_gyre(seed=1)  # Simulated once, before the workers ask for it.
    with multiprocessing.get_context("spawn").Pool(
        len(timing.cores()) if jax.default_backend() == "cpu" else 1
    ) as pool:
        pool.starmap(tune_and_score, sorted(jobs, key=lambda job: -job[1]["members"]), chunksize=1)

    use_cache(out)
    points = [
        json.loads(path.read_text()) | {"family": family, "size": size_of(options)} for family, options, path in jobs
    ]
    times = milliseconds_per_cycle([job[1] | point["numbers"] for job, point in zip(jobs, points, strict=True)])
    lines = ["| filter | members | tuned to | RMSE | range over seeds | ms per cycle |", "| --- " * 6 + "|"]
    for point, time in zip(points, times, strict=True):
        point["time"], scores = time, point["rmse"]
        setting = ", ".join(f"{name} {value:.3g}" for name, value in point["numbers"].items() if value != 1)
        cells = [point["family"], point["size"], setting, f"{np.mean(scores):.3f}"]
        cells += [f"{min(scores):.3f}–{max(scores):.3f}", f"{time:.0f}"]
        lines.append(f"| {' | '.join(cells)} |".replace("| inf", "| diverged").replace("–inf", "–diverged"))
    write_text(out / "families.json", json.dumps(points, indent=1))
    save(draw(points), out / "families.png", {})
    write_text(out / "families.md", "\n".join([f"Measured on: {timing.machine()}.", "", *lines, ""]))
    print(*lines, sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "results/families").absolute())
