"""The commands and their flags. The library is imported inside each, so that --help is quick."""

import atexit
import gc
import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmfenkf.cli.painter import painter
from jaxmfenkf.cli.process import reserve_stdout, stop_when_terminated, watch_for_interrupts
from jaxmfenkf.cli.session import DIVERGED, exit_with, number, output_folder, reported, set_up_jax, show, source_lines
from jaxmfenkf.core.processes import share_the_gpus
from jaxmfenkf.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

ConfigFile = Annotated[
    Path | None,
    typer.Argument(metavar="CONFIG.toml", help="The experiment. Whatever it leaves out is as in the paper."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a dotted key, such as filter.levels.0.rank=25. Repeatable."),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. By default, under results/.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier run wrote there.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")]
Workers = Annotated[int | None, typer.Option(metavar="N", min=1, help="Programs at once here. By default, one a core.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from where the run in DIR stopped or ended.")]

AcceptChanges = Annotated[
    bool, typer.Option("--accept-changes", help="With --resume: go on, though the program or its inputs have changed.")
]


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxmfenkf {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Multifidelity ensemble Kalman filters. Start with `jaxmfenkf run`.

    Exit status: 0 done, 1 an unexpected error, 2 bad input, 3 diverged, 4 lost the truth, 130 interrupted.
    """


def _settings(
    config: Path | None, overrides: list[str] | None, scheduler: str | None = None, on_cluster: bool = False
) -> dict[str, Any]:
    from jaxmfenkf.io.config import load_settings

    settings = load_settings(config, overrides or [])
    set_up_jax(
        double="model" in settings
        or '"float64"' in json.dumps([settings.get("run"), settings.get("sweep")], default=str),
        cpu_only=bool(scheduler) or "model" in settings or (on_cluster and "cluster" in settings),
    )
    return settings


@app.command(short_help="Run one experiment, by default the paper's.")
def run(
    config: ConfigFile = None,
    overrides: Overrides = None,
    out: Out = None,
    as_json: Json = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the finished run in DIR with later observations.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Run one experiment, by default the paper's, and write result.nc, observations.nc and summary.png.

    An interrupted run picks up from its checkpoint when it is repeated with the same --out.
    """
    with reported(), painter() as draw:
        from jaxmfenkf.core.errors import InputError
        from jaxmfenkf.io.config import validate

        folder = output_folder(out, "run", reuse=overwrite)
        checked = validate(_settings(config, overrides))
        if resume and out is None:
            raise InputError("--resume needs --out, the folder of the run to continue.")
        from jaxmfenkf.workflows.run import run

        summary = run(checked, folder, resume=resume, overwrite=overwrite, source=config, draw=draw)
    counts, failure = summary["observations"], summary["diverged_at"]
    lines = [
        f"Diverged in cycle {failure}."
        if failure
        else f"RMSE {number(summary['rmse'])}, spread {number(summary['spread'])}",
        f"{summary['cycles']} cycles, {len(summary['seeds'])} seed(s), {summary['seconds']:.1f} s per run",
    ]
    if not checked.observations:
        lines.append(f"Observations: {counts['used']} used, {counts['missing']} missing, {counts['rejected']} rejected")
    shown = [key for key in summary if key.startswith("parameter_") or key.endswith(("_rmse", "_spread"))]
    lines += [f"{key}: {number(summary[key])}" for key in shown if key != "mean_rmse"]
    lines += source_lines(summary["sources"]) if checked.observations and "sources" in summary else []
    show(summary, as_json, lines)
    exit_with(summary["status"])


@app.command(short_help="Run a grid of experiments.")
def sweep(
    config: ConfigFile = None,
    overrides: Overrides = None,
    out: Out = None,
    as_json: Json = False,
    scheduler: Scheduler = None,
) -> None:
    """Run every combination in the configuration's sweep table, and write sweep.nc, sweep.csv and sweep.png.

    Runs are stored as they finish, so repeating the command, even with a larger grid, makes only the missing ones.
    Without a file: --set 'sweep.filter.inflation=[1.05, 1.1]'.
    """
    with reported():
        folder, settings = (
            output_folder(out, "sweep", reuse=True),
            _settings(config, overrides, scheduler, on_cluster=True),
        )
        from jaxmfenkf.workflows.sweep import sweep

        dataset = sweep(settings, out=folder, scheduler=scheduler)
    best = json.loads(dataset.attrs["best"])
    counts = {
        "runs": dataset["rmse"].size,
        "reused": dataset.attrs["reused"],
        "diverged": int((dataset["diverged_at"] > 0).sum()),
    }
    lines = ["{runs} runs, {reused} reused, {diverged} diverged".format(**counts)]
    if best:
        place = ", ".join(f"{key} = {value}" for key, value in best["parameters"].items())
        scatter = (
            "one seed" if best["deviation"] is None else f"± {best['deviation']:.3f} over {len(best['seeds'])} runs"
        )
        lines.append(f"Best: {place}: {best['score']} {best['mean']:.3f} ({scatter})")
    show(counts | {"best": best, "out": str(folder)}, as_json, lines)


@app.command(short_help="Tune inflation or other numbers by gradient.")
def tune(
    config: ConfigFile = None,
    overrides: Overrides = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Tune inflation, or the keys in tune.parameters, by gradient, and write tuned.toml and tune.png."""
    with reported():
        from jaxmfenkf.io.config import validate

        folder = output_folder(out, "tune", reuse=overwrite)
        checked = validate(_settings(config, overrides))
        from jaxmfenkf.workflows.tune import tune

        summary = tune(checked, folder, overwrite=overwrite, source=config)
    lines = [f"{key} = {value:.4g}" for key, value in summary["parameters"].items()]
    for name in ("rmse", "misfit"):
        before, after = (summary[f"{name}_{when}"] for when in ("before", "after"))
        if before is not None or after is not None:
            lines.append(f"{name} on seeds {summary['check_seeds']}: {number(before)} before, {number(after)} after")
    show(summary, as_json, lines)


@app.command(short_help="Choose the best filter for a budget.")
def plan(
    budget: Annotated[float, typer.Option(metavar="B", help="For one cycle, in forecasts of one full-order member.")],
    config: ConfigFile = None,
    overrides: Overrides = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Choose the kind of filter, which of filter.levels to keep, their members and the settings; write planned.toml.

    Only the observations are used. Cap the search with plan.trials, plan.cycles or plan.seconds.
    """
    with reported():
        from jaxmfenkf.core.errors import InputError
        from jaxmfenkf.io.config import validate

        folder = output_folder(out, "plan", reuse=overwrite)
        settings = _settings(config, overrides, scheduler)
        if "model" in settings:
            from jaxmfenkf.workflows.cycling.plan import plan_programs
            from jaxmfenkf.workflows.resume import Request

            request = Request(folder, workers, scheduler, overwrite=overwrite, source=config)
            summary, report = plan_programs(settings, budget, request)
        else:
            if workers or scheduler:
                raise InputError("--workers and --scheduler are for a configuration with a program, in [model].")
            from jaxmfenkf.workflows.plan import plan

            summary, report = plan(validate(settings), folder, budget, overwrite=overwrite, source=config)
    show(summary, as_json, [report])


@app.command(short_help="Analyse a model's restart files.")
def analyse(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The members, observations and filter.")],
    overrides: Overrides = None,
    out: Out = None,
    as_json: Json = False,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Read members from NetCDF files, and write analysed copies that the model can restart from."""
    with reported(), painter() as draw:
        from jaxmfenkf.io.config import load_settings

        folder, settings = output_folder(out, "analyse", reuse=overwrite), load_settings(config, overrides or [])
        set_up_jax(double=True, cpu_only=bool(scheduler))
        from jaxmfenkf.workflows.offline.command import analyse

        summary = analyse(settings, folder, overwrite=overwrite, scheduler=scheduler, source=config, draw=draw)
    when = "" if summary["time"] is None else f" at {summary['time']}"
    lines = [f"Analysed {', '.join(summary['fields'])} in {summary['members']} members{when}"]
    show(summary, as_json, lines + source_lines(summary["sources"]))


@app.command(short_help="Cycle an outside program with the filter.")
def cycle(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The program, members and observations.")],
    overrides: Overrides = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    accept_changes: AcceptChanges = False,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Run every member's program, analyse, and go on. Write members/, cycles/, summary.nc and summary.png."""
    with reported(), painter(low_priority=True) as draw:
        folder = output_folder(out, "cycle", reuse=overwrite or resume)
        settings = _settings(config, overrides)
        from jaxmfenkf.workflows.cycling.command import cycle
        from jaxmfenkf.workflows.resume import Request

        summary = cycle(settings, Request(folder, workers, scheduler, resume, overwrite, accept_changes, config), draw)
    counts = " + ".join(map(str, summary["forecasts"]))
    lines = [
        f"{summary['cycles']} cycles, up to {summary['time']}: {counts} forecasts, {summary['failed']} given up on"
    ]
    show(summary, as_json, lines + source_lines(summary["sources"]) + _estimate_lines(summary.get("parameters", {})))
    exit_with(summary["status"])


def _estimate_lines(estimates: dict[str, dict[str, float]]) -> list[str]:
    return [f"{name} = {own['mean']:.5g} ± {own['spread']:.2g}" for name, own in estimates.items()]


@app.command(short_help="Run on from the latest analysis.")
def forecast(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The configuration of `cycle`.")],
    origin: Annotated[Path, typer.Option("--from", metavar="DIR", help="The folder that `cycle` wrote.")],
    length: Annotated[str, typer.Option(help='Such as "5 days", or a number in the model\'s own time.')],
    overrides: Overrides = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    accept_changes: AcceptChanges = False,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Run every member on, with no observations. Write forecast.nc, stations.csv and forecast.png."""
    with reported(), painter(low_priority=True) as draw:
        folder = output_folder(out, "forecast", reuse=overwrite or resume)
        settings = _settings(config, overrides)
        from jaxmfenkf.workflows.forecasting.command import forecast
        from jaxmfenkf.workflows.resume import Request

        request = Request(folder, workers, scheduler, resume, overwrite, accept_changes, config)
        summary = forecast(settings, origin, length, request, draw)
    counts = " + ".join(map(str, summary["forecasts"]))
    headline = f"From {summary['start']} to {summary['time']}: {counts} runs, {summary['failed']} given up on"
    show(summary, as_json, [headline, *_estimate_lines(summary["stations"])])
    exit_with(summary["status"])


@app.command(short_help="Score past forecasts by lead time.")
def score(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The configuration, with the observations.")],
    forecasts: Annotated[list[Path], typer.Argument(metavar="DIR...", help="The folders that `forecast` wrote.")],
    overrides: Overrides = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare forecasts with the observations that have come since. Write skill.csv and skill.png."""
    with reported():
        folder = output_folder(out, "score", reuse=overwrite)
        settings = _settings(config, overrides)
        from jaxmfenkf.workflows.forecasting.scores import score

        summary = score(settings, forecasts, folder, overwrite, config)
    lines = [
        f"{row['source']}, lead {row['lead']}: misfit {number(row['misfit'])} and spread {number(row['spread'])}, "
        f"from {row['count']} values"
        for row in summary["skill"]
    ]
    show(summary, as_json, lines)


@app.command(short_help="Fit an outside program's parameters.")
def invert(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The program, priors and observations.")],
    overrides: Overrides = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    accept_changes: AcceptChanges = False,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a program's parameters to a whole record. Write rounds/, posterior.nc and posterior.png."""
    with reported(), painter() as draw:
        folder = output_folder(out, "invert", reuse=overwrite or resume)
        settings = _settings(config, overrides)
        from jaxmfenkf.workflows.inverting.command import invert
        from jaxmfenkf.workflows.resume import Request

        summary = invert(settings, Request(folder, workers, scheduler, resume, overwrite, accept_changes, config), draw)
    counts = " + ".join(map(str, summary["runs"]))
    lines = [f"{summary['rounds']} rounds: {counts} runs, {summary['failed']} given up on"]
    lines.append(f"Misfit by round: {', '.join(f'{x:.3g}' for x in summary['misfits']) or 'unknown'}")
    if summary["outliers"]:
        lines.append(f"Values left out as outliers: {summary['outliers']}")
    lines += _estimate_lines(summary.get("parameters", {}))
    show(summary, as_json, lines)
    exit_with(summary["status"])


@app.command(short_help="Show what is read from a file, or a whole job.")
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Observations, a model's file, or a CONFIG.toml.")],
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of a source, such as columns.value=WTMP. Repeatable."),
    ] = None,
    state: Annotated[bool, typer.Option("--state", help="FILE is a model's. --set takes the keys of [state].")] = False,
    as_json: Json = False,
) -> None:
    """Show what was understood of a file and what was dropped, with a block for a configuration. Nothing is written."""
    with reported():
        if state or file.suffix.lower() == ".toml":
            set_up_jax(double=not state, cpu_only=True)
        if state:
            from jaxmfenkf.workflows.offline.inspection import inspect_state

            summary, lines = inspect_state(file, overrides or [])
        elif file.suffix.lower() == ".toml":
            from jaxmfenkf.io.config import load_settings

            settings = load_settings(file, overrides or [])
            summary, lines = _inspect_job(settings, file)
        else:
            from jaxmfenkf.workflows.inspection import inspect

            summary, lines = inspect(file, overrides or [])
    show(summary, as_json, lines)


def _inspect_job(settings: dict[str, Any], source: Path) -> tuple[dict[str, Any], list[str]]:
    if "cycle" in settings:
        from jaxmfenkf.workflows.cycling.inspection import inspect_cycle
        from jaxmfenkf.workflows.cycling.job import CycleJob

        return inspect_cycle(CycleJob.of(settings, source))
    if "invert" in settings:
        from jaxmfenkf.workflows.inverting.inspection import inspect_inversion
        from jaxmfenkf.workflows.inverting.job import InvertJob

        return inspect_inversion(InvertJob.of(settings, source))
    from jaxmfenkf.workflows.offline.inspection import inspect_job

    return inspect_job(settings)


@app.command()
def reproduce(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="One of energy, forecast, comparison, rank and histograms.")
    ],
    full: Annotated[bool, typer.Option("--full", help="The paper's whole grid: hours on a CPU.")] = False,
    overrides: Overrides = None,
    out: Out = None,
    as_json: Json = False,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Redraw a table or figure of the paper. The grids are sweeps: repeating the command resumes them."""
    with reported():
        folder, settings = output_folder(out, name, reuse=True), _settings(None, overrides, scheduler, on_cluster=True)
        from jaxmfenkf.workflows.reproduce import reproduce

        summary = reproduce(name, settings, folder, full=full, scheduler=scheduler, overwrite=overwrite)
    lines = [summary.pop("table")]
    show(summary, as_json, lines)


@app.command()
def simulate(
    model: Annotated[str, typer.Option(help="double-gyre, sakov-oke, sqg, lorenz96 or lorenz63.")] = "double-gyre",
    seed: Annotated[int, typer.Option(help="Which truth.")] = 0,
    cycles: Annotated[int, typer.Option(help="The truth's length.")] = 350,
    snapshots: Annotated[int, typer.Option(help="How many snapshots.")] = 700,
    snapshot_seed: Annotated[int, typer.Option(help="Which trajectory the double gyre's snapshots come from.")] = 0,
    refinement: Annotated[int, typer.Option(help="How much finer the double gyre's truth is; 4 is 255×511.")] = 4,
    bundle: Annotated[
        bool, typer.Option("--bundle", help="Also write the compact file that the package ships.")
    ] = False,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Write truth.nc, observations.csv and snapshots.nc. The double gyre takes about ten minutes on a CPU."""
    with reported():
        folder = output_folder(out, "simulate", reuse=overwrite)
        set_up_jax()
        from jaxmfenkf.workflows.simulate import simulate

        summary = simulate(folder, model, seed, cycles, snapshots, snapshot_seed, refinement, bundle, overwrite)
    show(summary, as_json, [", ".join(summary["files"])])


@app.command()
def plot(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .nc file that a command wrote.")],
    out: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="A .png, .pdf or .svg. By default, beside FILE.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a file that another command wrote."""
    with reported():
        from jaxmfenkf.plots.files import draw_to_file

        image = draw_to_file(file, out, overwrite)
    typer.echo(f"Written to {image}")


@app.command(short_help="Check and time this machine.")
def benchmark(out: Out = None, as_json: Json = False, overwrite: Overwrite = False) -> None:
    """Time five jobs on the default device, and check them against float64 on the CPU. It takes a minute or two.

    The table is fit to paste into a bug report. The exit status is 3 if a result is wrong.
    """
    with reported():
        folder = output_folder(out, "benchmark", reuse=overwrite)
        set_up_jax(cache=False)
        from jaxmfenkf.workflows.benchmark import benchmark

        summary, table = benchmark(folder, overwrite=overwrite)
    show(summary, as_json, [table])
    if not summary["correct"]:
        raise typer.Exit(DIVERGED)


@app.command(short_help="Copy the examples to a folder.")
def examples(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("examples"),
    overwrite: Overwrite = False,
) -> None:
    """Copy the example configurations and scripts, such as best.toml, to a folder."""
    with reported():
        from jaxmfenkf.workflows.examples import copy_examples

        names = copy_examples(output_folder(out, "examples", reuse=True), overwrite=overwrite)
    typer.echo(f"{', '.join(names)}\nWritten to {out}")


def main() -> None:
    # After each small solve, idle OpenBLAS threads spin on the cores that the forecasts need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make millions of lasting objects, which the collector would go through again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    share_the_gpus()
    reserve_stdout()
    watch_for_interrupts()
    stop_when_terminated()
    app(prog_name="jaxmfenkf")
