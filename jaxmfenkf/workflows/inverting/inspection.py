"""What can be known of an inversion before any program has run."""

from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.feedback import STATUSES
from jaxmfenkf.io.observations.sources import names_of
from jaxmfenkf.io.stores import store_size
from jaxmfenkf.workflows.inverting.job import InvertJob
from jaxmfenkf.workflows.inverting.targets import Targets
from jaxmfenkf.workflows.offline.inspection import Shown, facts_of, field_lines, source_line

# The arrays of the ensemble's size that are held at once.
_COPIES_IN_MEMORY = 5


def runs_by_depth(job: InvertJob) -> list[int]:
    """How often each program runs in a round."""
    return [job.members] if job.full_runs is None else [job.full_runs, job.members]


def memory_needs(job: InvertJob, targets: Targets) -> dict[str, float]:
    """Roughly, in bytes."""
    members = job.members
    return {
        f"{members:,} members of {job.priors.size:,} parameters": _COPIES_IN_MEMORY * 8 * members * job.priors.size,
        f"{members:,} members' predictions": _COPIES_IN_MEMORY * 8 * members * len(targets.rows),
        f"the update of {members:,} members": 8 * members**2,
    }


def disk_needs(job: InvertJob, targets: Targets) -> dict[str, float]:
    """Roughly, in bytes, without what the programs write."""
    inputs = zip(runs_by_depth(job), job.priors.templates, strict=False)
    stored = 8 * (job.rounds + 1) * job.members
    return {
        "each run's own input file": sum(runs * store_size(template.files[0]) for runs, template in inputs),
        "each round's ensemble and predictions": stored * (job.priors.size + len(targets.rows)),
    }


def inspect_inversion(job: InvertJob) -> Shown:
    """Rows are not yet held against the program's grid and times, which only a run shows."""
    targets = Targets.of(job.config, None)
    targets.check_use()
    runs = [count * (job.rounds + 1) for count in runs_by_depth(job)]
    priors = {name: prior.dump() for name, prior in job.priors.by_name.items()}
    layouts = job.priors.domain.layouts if job.priors.domain else {}
    fields = {name: facts_of(layout) for name, layout in layouts.items()}
    sources = []
    for number, (name, source) in enumerate(zip(names_of(targets.sources), targets.sources, strict=True)):
        statuses = targets.rows["status"][targets.rows["source"] == number]
        counts = {STATUSES[status]: int((statuses == status).sum()) for status in Status}
        sources.append({"name": name, "units": source.units, "counts": counts, "forecast_misfit": None})

    summary = {
        "status": "ok",
        "members": job.members,
        "rounds": job.rounds,
        "runs": runs,
        "parameters": job.priors.size,
        "disk": sum(disk_needs(job, targets).values()),
        "priors": priors,
        "fields": fields,
        "sources": sources,
    }
    lines = [
        f"Members: {job.members}, of {job.priors.size:,} parameters",
        f"Rounds:  {job.rounds}, and one more for the fit, with {' + '.join(map(str, runs))} runs",
    ]
    for name, prior in job.priors.by_name.items():
        numbers = ", ".join(f"{key} {x:g}" for key, x in prior.dump().items() if key != "distribution")
        lines.append(f"Prior of {name}: {prior.distribution}, {numbers}")
    return summary, [*lines, *field_lines(fields), *map(source_line, sources)]
