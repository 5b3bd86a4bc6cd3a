"""A sweep's folder: which experiment it holds, and the scores of its finished runs."""

import contextlib
import json
import uuid
from pathlib import Path
from typing import Any

from jaxmfenkf.core.disk import write_text
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.batches import Scores
from jaxmfenkf.io.config import first_difference
from jaxmfenkf.io.files import check_stamp, reading, stamp

OUTPUTS = ("sweep.nc", "sweep.csv", "sweep.png")


class SweepFolder:
    """`experiment.json` says what is swept. `runs/` has one file for each finished batch."""

    def __init__(self, folder: Path, configuration: dict[str, Any], inputs: dict[str, str]):
        """Refuses, without touching it, a folder that holds anything else."""
        self.folder, self.manifest = folder, folder / "experiment.json"
        self.stamp = stamp("sweep", configuration) | {"inputs": inputs}
        advice = "Use another folder; this one was left as it is."
        if not self.manifest.exists():
            for name in (*OUTPUTS, "runs", "result.nc"):
                if (folder / name).exists():
                    raise InputError(f"{folder} already holds {name}, from a different experiment. {advice}")
            return
        with reading(self.manifest, "a sweep's record"):
            stored = json.loads(self.manifest.read_text(encoding="utf-8"))
            check_stamp(self.manifest, stored, "sweep")
            before = json.loads(stored["configuration"])
        free = ["sweep", "tune", "run.seeds", "run.devices", *before.get("sweep", {}), *configuration.get("sweep", {})]
        difference = first_difference(before, configuration, free)
        for key, content in inputs.items():
            if stored["inputs"].get(key, content) != content:
                difference = f"the content of {key} has changed"
        if difference:
            raise InputError(f"{folder} holds a different experiment: {difference}. {advice}")

    def begin(self) -> None:
        write_text(self.manifest, json.dumps(self.stamp, indent=1))

    def finished(self) -> dict[str, Scores]:
        scores: dict[str, Scores] = {}
        for path in sorted(self.folder.glob("runs/[!.]*.json")):
            # A damaged file only means that its runs are made again.
            with contextlib.suppress(ValueError, KeyError, TypeError):
                scores |= json.loads(path.read_text(encoding="utf-8"))["runs"]
        return scores

    def add(self, scores: dict[str, Scores]) -> None:
        header = {name: self.stamp[name] for name in ("format_version", "jaxmfenkf_version")}
        write_text(self.folder / "runs" / f"{uuid.uuid4().hex}.json", json.dumps(header | {"runs": scores}))
