"""What `cycle` and `invert` do alike before their first run: claim the folder, resume or begin, and open the pool.

In the command's hidden folder, `work`:

    progress.json       the command's own record of what is done
    provenance.json     what that was made from
    digests.json        of large files, so that they are read once
    snapshot/           the one copy of the programs' folders
"""

import contextlib
import dataclasses
import logging
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import psutil

from jaxmfenkf.core.disk import recall_digests, store_digests
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.inputs import input_files, named_files
from jaxmfenkf.io.outputs import Outputs, claim
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.stores import remove_store
from jaxmfenkf.programs.folders import Listing
from jaxmfenkf.programs.pool import open_pool
from jaxmfenkf.workflows.ensemble_runs import Runner
from jaxmfenkf.workflows.programs import ProgramSetup, ready_programs
from jaxmfenkf.workflows.resume import EarlierRun, Ingredients, Provenance, Request, continued, digest_of

logger = logging.getLogger("jaxmfenkf")

Files = Mapping[str, Sequence[Path]]


@dataclasses.dataclass
class Workplace:
    """An output folder, claimed for a job of programs. `listings` has what each program's folder holds."""

    config: Config
    request: Request
    setups: Sequence[ProgramSetup]
    listings: Sequence[Listing]
    outputs: Outputs

    @property
    def work(self) -> Path:
        return self.outputs.work

    def other_inputs(self) -> dict[str, list[Path]]:
        """By key, the files that the configuration names, besides its programs' own."""
        files = named_files(self.config)
        return {
            key: paths
            for key, paths in files.items()
            if not key.endswith((".command", ".predicted", ".predicted.path"))
        }

    def ingredients(
        self, free_keys: Sequence[str], *, fixed: Files, changeable: Files, initial: Files, adjustable: str = ""
    ) -> Ingredients:
        recall_digests(self.work / "digests.json")
        others = {path.resolve() for paths in self.other_inputs().values() for path in paths}
        if self.request.source is not None:
            others.add(self.request.source.resolve())

        def digests(files: Files) -> dict[str, str]:
            return {key: digest_of(paths) for key, paths in files.items()}

        dates = [path.stat().st_mtime for listing in self.listings for path in set(listing.files.values()) - others]
        return Ingredients(
            settings=self.config.dump(),
            programs=[setup.contents(own, others) for setup, own in zip(self.setups, self.listings, strict=True)],
            fixed=digests(fixed),
            changeable=digests(changeable),
            initial=digests(initial),
            free_keys=["cluster", *free_keys],
            adjustable=adjustable,
            newest=max(dates, default=0.0),
        )

    def resumed(self, earlier: EarlierRun | None, now: Ingredients) -> Provenance | None:
        """None if the job begins anew."""
        if earlier is None:
            return None
        provenance = continued(self.work, earlier, now, self.request)
        self.outputs.overwrite = True
        return provenance

    def clear(self) -> None:
        """Remove what this command wrote here before, but for the snapshot, which may serve again."""
        self.outputs.supersede()
        (self.work / "progress.json").unlink(missing_ok=True)
        for path in self.work.glob("*"):
            if path.name != "snapshot":
                remove_store(path)
        self.outputs.publish()

    def check_disk(self, needs: Mapping[str, float], advice: str) -> None:
        """Refuse a job that cannot fit. `needs` has the bytes of each thing that it stores."""
        snapshot = "one copy of the programs' folders, less what model.shared lists"
        needs = {**needs, snapshot: sum(listing.size for listing in self.listings)}
        free = shutil.disk_usage(self.work.parent).free
        if sum(needs.values()) > free:
            earlier = [*self.work.rglob("*"), *(self.outputs.folder / name for name in self.outputs.files)]
            free += sum(path.stat().st_size for path in earlier if path.is_file())
        _check_fits(needs, free, f"disk in {self.outputs.folder}", f"Choose another --out, or {advice}.")

    @contextlib.contextmanager
    def runner(self, provenance: Provenance) -> Iterator[Runner]:
        """From here on, the command replaces its own files as it goes."""
        self.outputs.overwrite = True
        provenance.save(self.work)
        programs = ready_programs(self.setups, self.listings, provenance.editions, self.work / "snapshot")
        store_digests(self.work / "digests.json")
        with open_pool(self.request.scheduler, self.config.cluster, self.request.workers, self.work) as pool:
            yield Runner(programs, pool, self.outputs, provenance)


@contextlib.contextmanager
def open_workplace(
    command: str, config: Config, setups: Sequence[ProgramSetup], request: Request
) -> Iterator[Workplace]:
    listings = [setup.listing(request.out) for setup in setups]
    inputs = [*input_files(config, request.source), *files_of(setups, listings)]
    replacing = request.resume or request.overwrite
    claimed = claim(request.out, command, overwrite=replacing, inputs=inputs, settings=config.dump())
    with claimed as outputs, _warning_once():
        yield Workplace(config, request, setups, listings, outputs)


def files_of(setups: Sequence[ProgramSetup], listings: Sequence[Listing]) -> list[Path]:
    """All that the programs' folders hold or lead to."""
    files = []
    for setup, listing in zip(setups, listings, strict=True):
        files += [*listing.files.values(), *listing.outer_links.values()]
        files += [path for name in setup.config.restarts if (path := setup.file(name))]
    return files


def check_host_memory(needs: Mapping[str, float], advice: str) -> None:
    """Refuse a job that cannot fit. `needs` has the bytes of each thing that it holds."""
    _check_fits(needs, psutil.virtual_memory().total, "memory", advice)


def _check_fits(needs: Mapping[str, float], available: float, what: str, advice: str) -> None:
    if sum(needs.values()) > available:
        largest = max(needs, key=needs.__getitem__)
        raise InputError(
            f"This job needs about {sum(needs.values()) / 1e9:,.1f} GB of {what}, and there are "
            f"{available / 1e9:,.1f}. Most is for {largest}. {advice}"
        )


@contextlib.contextmanager
def _warning_once() -> Iterator[None]:
    """A warning that differs from an earlier one only in its numbers and paths is not given again."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        subject, colon, rest = record.getMessage().partition(": ")
        if not colon:
            subject, rest = "", subject
        gist = re.sub(r"\S*/\S*", "", subject) + re.sub(r"\S*\d\S*", "", rest)
        new = gist not in seen or hasattr(record, "always")
        seen.add(gist)
        return new

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)
