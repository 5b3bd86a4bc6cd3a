"""The runs of one cycle or round: one is tried first, all are judged together, and each failure is reported."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Generic, NoReturn

import numpy as np
import pandas as pd

from jaxmfenkf.io.outputs import Outputs
from jaxmfenkf.programs.acceptance import wild_members
from jaxmfenkf.programs.pool import Pool
from jaxmfenkf.programs.runs import Accepted, Facts, Failed, Program, Run, carry_out
from jaxmfenkf.workflows.resume import Provenance

logger = logging.getLogger("jaxmfenkf")

PROGRESS_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"
# When this many members fail, and none succeeds, the fault is taken to be the configuration's.
_TRIAL_MEMBERS = 3


class Stopped(Exception):
    """Too many runs failed. What had finished is kept."""


@dataclasses.dataclass(frozen=True)
class Runner:
    """What every cycle or round needs to start its runs. The `programs` go from fine to coarse."""

    programs: Sequence[Program]
    pool: Pool
    outputs: Outputs
    provenance: Provenance

    def stop(self, reason: str) -> NoReturn:
        raise Stopped(
            f"{reason} The logs are in {self.outputs.folder / 'logs'}. Mend the cause, and go on with --resume."
        )


class EnsembleRuns(Generic[Facts]):
    """Runs and their outcomes, by label.

    Args:
        step: such as "cycle-0001", for messages and the logs' names.
        judge: gets the facts of the runs accepted so far, and gives a reason for each that it rejects.
        finished: gets a run's label whenever it ends.
    """

    def __init__(
        self,
        runner: Runner,
        step: str,
        runs: Sequence[Run[Facts]],
        judge: Callable[[Mapping[str, Facts]], Mapping[str, str]],
        finished: Callable[[str], object],
    ):
        self.runner = runner
        self.step = step
        self.runs = {run.label: run for run in runs}
        self.judge = judge
        self.finished = finished
        self.outcomes: dict[str, Accepted[Facts] | Failed] = {}

    @property
    def accepted(self) -> dict[str, Accepted[Facts]]:
        """In the order of the runs, however they finished."""
        outcomes = {label: self.outcomes.get(label) for label in self.runs}
        return {label: outcome for label, outcome in outcomes.items() if isinstance(outcome, Accepted)}

    def first_failure(self) -> str:
        """A sentence, or "" if no run has failed."""
        for label in self.runs:
            outcome = self.outcomes.get(label)
            if isinstance(outcome, Failed) and outcome.faults:
                return f"{label}: {outcome.faults[-1].reason}"
        return ""

    def complete(self, candidates: Sequence[Sequence[str]]) -> None:
        """Make every run. `candidates` has each program's, in the order in which to try them first."""
        if not self.runner.provenance.is_tried:
            self._try_first(candidates)
        self._settle([label for label in self.runs if label not in self.outcomes])

    def reject(self, reasons: Mapping[str, str]) -> None:
        """Treat accepted runs as failed attempts, and try them again if they have retries left."""
        self._settle(self._take_back(reasons))

    def _try_first(self, candidates: Sequence[Sequence[str]]) -> None:
        """One run of each program, so that a fault of the configuration does not cost a run of every member."""
        provenance = self.runner.provenance
        untried = [labels for labels in candidates if labels]
        first = _TRIAL_MEMBERS * provenance.failed_trials
        for turn in range(first, first + _TRIAL_MEMBERS):
            trials = [labels[turn % len(labels)] for labels in untried]
            self._settle([label for label in trials if label not in self.outcomes])
            untried = [labels for labels in untried if self.accepted.keys().isdisjoint(labels)]

        if any(len(labels) > _TRIAL_MEMBERS for labels in untried):
            provenance.failed_trials += 1
            provenance.save(self.runner.outputs.work)
            self.runner.stop(
                f"Stopped early: the first {_TRIAL_MEMBERS} members that were tried all failed. "
                f"First, {self.first_failure()} If only they are at fault, --resume tries others."
            )
        provenance.is_tried = not untried
        provenance.save(self.runner.outputs.work)

    def _settle(self, labels: Sequence[str]) -> None:
        """Run these, and then again whatever the judge rejects, until it is content."""
        while True:
            for number, outcome in self.runner.pool.finishing(carry_out, [self.runs[label] for label in labels]):
                self._note(labels[number], outcome)
                self.finished(labels[number])
            reasons = self.judge({label: outcome.facts for label, outcome in self.accepted.items()})
            if not reasons:
                return
            labels = self._take_back(reasons)

    def _take_back(self, reasons: Mapping[str, str]) -> list[str]:
        """Returns those that may be tried again."""
        accepted = self.accepted
        again = []
        for label, reason in reasons.items():
            run = self.runs[label]
            failed = run.rejected(accepted[label], reason)
            self._note(label, failed)
            self.runs[label] = dataclasses.replace(run, so_far=failed)
            if len(failed.faults) <= run.program.retries:
                again.append(label)
        return again

    def _note(self, label: str, outcome: Accepted[Facts] | Failed) -> None:
        """Record an outcome. The logs of its new faults are published at once."""
        known = len(self.outcomes[label].faults) if label in self.outcomes else 0
        self.outcomes[label] = outcome
        outputs = self.runner.outputs
        for attempt, fault in enumerate(outcome.faults[known:], start=known + 1):
            name = Path("logs", f"{self.step}-{label.replace('/', '-')}-attempt-{attempt}.log")
            printed = fault.log.read_bytes() if fault.log.is_file() else b""
            (outputs.stage / "logs").mkdir(exist_ok=True)
            (outputs.stage / name).write_bytes(printed + f"\n{fault.reason}\n".encode(errors="replace"))

            sentences = [f"{self.step}, {label}: {fault.reason}"]
            if line := fault.last_line():
                sentences.append(f"It last said: {line}")
            fate = "Giving up on it" if attempt > self.runs[label].program.retries else "It is tried again"
            sentences.append(f"{fate}; its log is {outputs.folder / name}.")
            logger.warning("%s", " ".join(sentences), extra={"always": True})
        if len(outcome.faults) > known:
            outputs.publish()


def wild_predictions(predicted: pd.DataFrame, rows: pd.DataFrame, describe: Callable[[int], str]) -> dict[str, str]:
    """A reason for each run whose predictions lie far outside both the others' and the observed values.

    Args:
        predicted: a column for each run, by its label.
        rows: the `value` and `error` of the same rows.
        describe: names a row.
    """
    values = predicted.to_numpy().T
    usual = np.median(values, axis=0)
    scales = np.maximum(rows["error"].to_numpy(), np.abs(rows["value"].to_numpy() - usual))
    return {
        predicted.columns[run]: (
            f"It predicts {values[run, column]:.4g} for {describe(predicted.index[column])}, and most others about "
            f'{usual[column]:.4g}. If that is sound, set state.ignore = ["wild"].'
        )
        for run, column in wild_members(values, scales).items()
    }
