"""A program's folder: what it holds, the one copy that is taken of it, and each run's own folder.

No run can reach the user's files. Links are followed, and all that they lead to goes into the snapshot. A run gets its
own copy of the small files, and shares the snapshot's large ones. Should a program write to one of those, the runs
that shared it are void, and from then on each gets its own copy of that file too.
"""

import dataclasses
import hashlib
import os
import shutil
import stat
from collections.abc import Collection, Mapping
from pathlib import Path

from jaxmfenkf.core.disk import atomic, file_digest
from jaxmfenkf.core.errors import InputError

# Each run gets its own copy of the smallest files, up to this many bytes in all.
_COPIED_BYTES = 2**24
_MOST_ENTRIES = 200_000
# How scripts, and the programs and libraries of Linux and macOS, begin.
_EXECUTABLE_MARKS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
_OUR_FOLDER = ".jaxmfenkf"


@dataclasses.dataclass
class Listing:
    """What a program's folder holds, by the names inside it.

    Attributes:
        files: where each file really is.
        inner_links: links to another name in the folder.
        outer_links: what is used where it lies: executables, devices, others' large files, and what the user shares.
    """

    folders: list[Path] = dataclasses.field(default_factory=list)
    files: dict[Path, Path] = dataclasses.field(default_factory=dict)
    inner_links: dict[Path, Path] = dataclasses.field(default_factory=dict)
    outer_links: dict[Path, Path] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, home: Path, omitted: Collection[Path], shared: Collection[Path], out: Path) -> "Listing":
        """
        Args:
            omitted: names that each run is given anew, or writes.
            shared: names that are linked to, and never copied.
            out: the command's output folder, which may lie inside.
        """
        listing = cls()
        home = home.resolve()
        out = out.resolve()
        names_of_folders = {home: Path()}
        pending = [home]
        while pending:
            folder = pending.pop(0)
            for path in sorted(folder.iterdir()):
                name = names_of_folders[folder] / path.name
                real = path.resolve()
                if name in shared:
                    listing.outer_links[name] = real
                elif name in omitted or _is_output_folder(path, out):
                    continue
                elif path.is_symlink() and real.is_relative_to(home) and not _is_in_output(real, home, out):
                    listing.inner_links[name] = real.relative_to(home)
                elif real in names_of_folders:
                    listing.inner_links[name] = names_of_folders[real]
                elif real.is_dir():
                    listing.folders.append(name)
                    names_of_folders[real] = name
                    pending.append(real)
                elif real.exists() and _stays_in_place(path):
                    listing.outer_links[name] = real
                elif real.exists():
                    listing.files[name] = real
            if len(listing.files) + len(listing.folders) > _MOST_ENTRIES:
                raise InputError(
                    f"{home} holds over {_MOST_ENTRIES:,} files, with those that its links lead to. "
                    "List the folders that the program only reads in model.shared."
                )
        return listing

    @property
    def size(self) -> int:
        """The bytes that a snapshot takes."""
        return sum(path.stat().st_size for path in self.files.values())


def _is_output_folder(path: Path, out: Path) -> bool:
    return path.resolve() == out or path.name == _OUR_FOLDER or os.path.isdir(path / _OUR_FOLDER)


def _is_in_output(real: Path, home: Path, out: Path) -> bool:
    return any(_is_output_folder(folder, out) for folder in real.parents if home in folder.parents)


def _stays_in_place(path: Path) -> bool:
    if not path.is_file():
        return True
    facts = path.stat()
    if facts.st_size > _COPIED_BYTES and facts.st_uid != os.getuid() and not os.access(path, os.W_OK):
        return True
    if not (path.is_symlink() and os.access(path, os.X_OK)):
        return False
    with path.open("rb") as file:  # An executable may look for its libraries beside itself.
        return file.read(4).startswith(_EXECUTABLE_MARKS)


@dataclasses.dataclass(frozen=True)
class StoredFile:
    """One file of a snapshot.

    Attributes:
        modified: the original's date, in nanoseconds.
        is_shared: whether runs link to the `copy`.
    """

    original: Path
    copy: Path
    digest: str
    size: int
    mode: int
    modified: int
    is_shared: bool

    @property
    def date(self) -> int:
        """The copy's, in seconds. It is even, which every file system can store, and past, so that a write shows."""
        return 2 * (self.modified // (2 * 10**9)) - 2

    @property
    def mark(self) -> Path:
        """Exists once a program has written to the copy."""
        return self.copy.with_suffix(".written")

    def is_intact(self) -> bool:
        if not self.copy.exists():
            return False
        facts = self.copy.stat()
        return facts.st_size == self.size and facts.st_mtime == self.date

    def store(self) -> None:
        if self.is_intact() or self.mark.exists():
            return
        with atomic(self.copy, durable=False) as temporary:
            shutil.copyfile(self.original, temporary)
            temporary.chmod(self.mode)
            os.utime(temporary, (self.date, self.date))


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A program's folder as it was when the command began."""

    listing: Listing
    files: Mapping[Path, StoredFile]

    @classmethod
    def of(cls, listing: Listing, store: Path) -> "Snapshot":
        """Nothing is copied to `store` until each file's own `store` is called."""
        facts = {name: path.stat() for name, path in listing.files.items()}
        files = {}
        total = 0
        for name in sorted(facts, key=lambda name: facts[name].st_size):
            original = listing.files[name]
            digest = file_digest(original)
            mode = stat.S_IMODE(facts[name].st_mode) | stat.S_IRUSR | stat.S_IWUSR
            copy = store / hashlib.sha256(os.fsencode(f"{original} {digest} {mode}")).hexdigest()
            total += facts[name].st_size
            files[name] = StoredFile(
                original, copy, digest, facts[name].st_size, mode, facts[name].st_mtime_ns, total > _COPIED_BYTES
            )
        return cls(listing, files)


class RunFolder:
    """The folder in which one attempt runs. It is made at once."""

    def __init__(self, snapshot: Snapshot, path: Path):
        self.snapshot = snapshot
        self.path = path
        self.linked: list[StoredFile] = []

        path.mkdir(parents=True)
        for name in snapshot.listing.folders:
            (path / name).mkdir()
        for name, target in snapshot.listing.inner_links.items():
            (path / name).symlink_to(path / target)
        for name, target in snapshot.listing.outer_links.items():
            (path / name).symlink_to(target)
        for name, file in snapshot.files.items():
            self._add(file, path / name)

    def _add(self, file: StoredFile, target: Path) -> None:
        is_written = file.is_shared and file.mark.exists()
        if file.is_shared and not is_written:
            self.linked.append(file)
            try:
                os.link(file.copy, target)
            except OSError:  # Some parallel file systems have no hard links.
                target.symlink_to(file.copy)
            return
        shutil.copyfile(file.original if is_written else file.copy, target)
        target.chmod(file.mode)
        os.utime(target, ns=(file.modified, file.modified))

    def vacate(self, name: str) -> Path:
        """A path at which nothing lies, so that writing there cannot go through a link."""
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
        return path

    def mark_shared_writes(self) -> bool:
        """After the run: whether any program wrote to a file that this run shared. Later runs will not share it."""
        written = [file for file in self.linked if not file.is_intact()]
        for file in written:
            file.mark.touch()
        return bool(written)

    def changed(self) -> list[str]:
        """After the run: the snapshot's files that now have other content."""
        names = []
        linked = {file.copy for file in self.linked}
        for name, file in self.snapshot.files.items():
            path = self.path / name
            if not path.is_file() or path.stat().st_mtime_ns == file.modified:
                continue
            if file.copy in linked and path.samefile(file.copy):
                continue
            if file.is_shared or file_digest(path) != file.digest:
                names.append(name.as_posix())
        return names

    def created(self) -> list[str]:
        """After the run: the files that are not of the snapshot."""
        paths = [Path(folder, name) for folder, _, names in os.walk(self.path) for name in names]
        names = [path.relative_to(self.path) for path in paths if not path.is_symlink()]
        return sorted(name.as_posix() for name in names if name not in self.snapshot.files)
