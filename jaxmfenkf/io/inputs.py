"""Fingerprints of the files that a configuration names."""

import os
from pathlib import Path

from jaxmfenkf.core.disk import file_digest
from jaxmfenkf.io.config import PATH_KEYS, flatten_keys, names_code
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.states import split_name

EXPERIMENT = ("problem", "filter", "observations")


def named_files(config: Config) -> dict[str, Path]:
    """By dotted key."""
    files: dict[str, Path] = {}
    for key, value in flatten_keys(config.dump()).items():
        if isinstance(value, str) and os.path.isabs(value):
            path = Path(value.rpartition(":")[0]) if names_code(key) else split_name(value)[0]
            files |= {key: path} if path.is_file() else {}
    return files


def input_files(config: Config, source: Path | None = None) -> list[Path]:
    """With the configuration's own file, `source`, and those that a sweep lists."""
    swept = [x for values in config.sweep.values() if isinstance(values, list) for x in values if isinstance(x, str)]
    described = [config.state, *config.state.levels, *(config.model.levels if config.model else [])]
    grids = [Path(path) for section in described for path in section.grid]
    return [*named_files(config).values(), *(split_name(x)[0] for x in swept), *grids, *filter(None, [source])]


def input_digests(config: Config) -> dict[str, str]:
    files = {key: path for key, path in named_files(config).items() if key.startswith(EXPERIMENT)}
    files = {key: path for key, path in files.items() if key.rpartition(".")[2] in PATH_KEYS or names_code(key)}
    return {key: file_digest(path) for key, path in files.items()}
