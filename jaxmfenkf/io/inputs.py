"""The files that a configuration names: never to be overwritten, and known by their content."""

import os
from collections.abc import Iterator
from pathlib import Path

from jaxmfenkf.core.disk import file_digest
from jaxmfenkf.io.config import PATH_KEYS, flatten_keys, names_code
from jaxmfenkf.io.files import paths_matching
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.states import split_name
from jaxmfenkf.io.stores import is_zarr

EXPERIMENT = ("problem", "filter", "observations")


def named_files(config: Config) -> dict[str, list[Path]]:
    """By dotted key, the files and Zarr stores that any of its text names, or matches as a pattern."""
    files = {}
    for key, value in flatten_keys(config.dump()).items():
        # `load_settings` makes our own keys' paths absolute. Those that go to the user's code start from here.
        may_be_relative = key.startswith("sweep.") or ".parameters." in key
        texts = [text for text in _texts_in(value) if may_be_relative or os.path.isabs(text)]
        paths = [path for text in texts for path in _paths_named(key, text)]
        if paths:
            files[key] = paths
    return files


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(entry)


def _paths_named(key: str, text: str) -> list[Path]:
    if names_code(key) and ":" in text:
        text = text.rpartition(":")[0]
    try:
        paths = paths_matching(str(split_name(text)[0]))
        return [path for path in paths if path.is_file() or is_zarr(path)]
    except (OSError, ValueError):  # The text is too long for a path, or holds what no path can.
        return []


def input_files(config: Config, source: Path | None = None) -> list[Path]:
    """With the configuration's own file, `source`."""
    files = [path for paths in named_files(config).values() for path in paths]
    return files if source is None else [*files, source]


def input_digests(config: Config) -> dict[str, str]:
    """Of the files that define an experiment, by dotted key."""
    digests = {}
    for key, (path, *_) in named_files(config).items():
        names_one_file = key.rpartition(".")[2] in PATH_KEYS or names_code(key)
        if key.startswith(EXPERIMENT) and names_one_file and path.is_absolute() and path.is_file():
            digests[key] = file_digest(path)
    return digests
