"""A sweep's folder, which says what experiment it holds and keeps its finished runs; and a sweep's best cell."""

import contextlib
import json
import sys
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.disk import write_text
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.config import first_difference
from jaxmfenkf.io.files import check_stamp, reading, stamp

if TYPE_CHECKING:
    import xarray as xr

    from jaxmfenkf.experiments.batches import Scores

OUTPUTS = ("sweep.nc", "sweep.csv", "sweep.png")
# The dimensions over which runs repeat one experiment, and are no choice of the user's.
REPEATS = ("problem.seed", "seed")


class SweepFolder:
    """`experiment.json` says what is swept. `runs/` has one file for each finished batch.

    Attributes:
        problem_arrays: in a folder from before problems were known by their content, a digest of the user's arrays.
    """

    def __init__(
        self, folder: Path, configuration: dict[str, Any], files: dict[str, str], problems: dict[str, str] | None
    ):
        """Refuses, without touching it, a folder that holds anything else.

        Args:
            files: the digest of each input file, by its key.
            problems: that of each of the user's own problems, or None if the configuration describes the problem.
        """
        self.folder = folder
        self.manifest = folder / "experiment.json"
        self.problem_arrays: str | None = None
        self.stamp: dict[str, Any] = stamp("sweep", configuration) | {
            "inputs": files,
            "bytecode": sys.implementation.cache_tag,
        }
        if problems is not None:
            self.stamp["problems"] = problems
        if not self.manifest.exists():
            for name in (*OUTPUTS, "runs", "result.nc"):
                if (folder / name).exists():
                    raise self.refusal(f"it already has {name}")
            return
        with reading(self.manifest, "a sweep's record"):
            stored = json.loads(self.manifest.read_text(encoding="utf-8"))
            check_stamp(self.manifest, stored, "sweep")
            self.problem_arrays = stored["inputs"].get("the problem")
            difference = self._difference(stored)
        if difference:
            raise self.refusal(difference)
        if problems is not None and stored.get("bytecode") == self.stamp["bytecode"]:
            self.stamp["problems"] = stored["problems"] | problems

    def _difference(self, stored: dict[str, Any]) -> str | None:
        before, now = (json.loads(record["configuration"]) for record in (stored, self.stamp))
        free = ["sweep", "tune", "cluster", "run.seeds", "run.devices", "run.padding"]
        free += [*before.get("sweep", {}), *now.get("sweep", {})]
        had_own_problem = "problems" in stored or self.problem_arrays is not None
        if had_own_problem != ("problems" in self.stamp):
            return "only one of the two has a problem that was made in Python"
        if self.problem_arrays is not None:
            free += ["problem", "run.precision"]
        elif had_own_problem:
            free.append("problem.model")  # Its content is compared instead.

        digests = stored["inputs"]
        current = self.stamp["inputs"]
        if stored.get("bytecode", self.stamp["bytecode"]) == self.stamp["bytecode"]:
            digests = digests | stored.get("problems", {})
            current = current | self.stamp.get("problems", {})
        else:  # Under another Python, code has other digests. Its runs are then made again.
            free.append("filter")
        for key, content in current.items():
            if digests.get(key, content) != content:
                return f"the content of {key} has changed"
        return first_difference(before, now, free)

    def refusal(self, difference: str) -> InputError:
        return InputError(
            f"{self.folder} holds a different experiment: {difference}. Use another folder; this one was left as it is."
        )

    def begin(self, inherited: dict[str, "Scores"]) -> None:
        if inherited:
            self.add(inherited)
        write_text(self.manifest, json.dumps(self.stamp, indent=1))

    def finished(self) -> dict[str, "Scores"]:
        scores: dict[str, Scores] = {}
        for path in sorted(self.folder.glob("runs/[!.]*.json")):
            # A damaged file only means that its runs are made again.
            with contextlib.suppress(ValueError, KeyError, TypeError):
                scores |= json.loads(path.read_text(encoding="utf-8"))["runs"]
        return scores

    def add(self, scores: dict[str, "Scores"]) -> None:
        header = {name: self.stamp[name] for name in ("format_version", "jaxmfenkf_version")}
        write_text(self.folder / "runs" / f"{uuid.uuid4().hex}.json", json.dumps(header | {"runs": scores}))


def deciding_score(dataset: "xr.Dataset") -> str:
    """The RMSE; or with no truth, the misfit, to withheld values if there are any."""
    if dataset["rmse"].notnull().any() or dataset["misfit"].isnull().all():
        return "rmse"
    # A larger error always lowers the misfit, so that cannot choose among errors.
    if any(str(key).endswith((".error", ".error_scale")) and size > 1 for key, size in dataset.sizes.items()):
        return "log_likelihood"
    if "withheld_misfit" in dataset and dataset["withheld_misfit"].notnull().any():
        return "withheld_misfit"
    return "misfit"


def with_repeats_pooled(scores: "xr.DataArray") -> "xr.DataArray":
    """With one last dimension, `seed`, over the filter's seeds and the problem's together."""
    repeats = [name for name in REPEATS if name in scores.dims]
    if repeats == ["seed"]:
        return scores.transpose(..., "seed")
    pooled = scores.drop_vars(repeats).stack(repeat=repeats, create_index=False)
    return pooled.rename(repeat="seed")


def best_cell(dataset: "xr.Dataset") -> dict[str, Any] | None:
    """The cell with the best mean score, among those in which no run diverged."""
    score = deciding_score(dataset)
    runs = with_repeats_pooled(dataset[score])
    means = runs.mean("seed", skipna=False)
    if means.isnull().all():
        return None
    losses = -means.values if score == "log_likelihood" else means.values
    best = runs[np.unravel_index(np.nanargmin(losses), means.shape)]
    return {
        "parameters": {key: best[key].item() for key in means.dims},
        "score": score,
        "mean": float(best.mean()),
        "deviation": float(best.std(ddof=1)) if best.size > 1 else None,
        "seeds": best.values.tolist(),
    }
