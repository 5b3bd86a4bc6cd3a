"""Fingerprints of the files that a configuration names."""

import functools
import hashlib
from pathlib import Path

from jaxmfenkf.io.config import FACTORY_KEYS, PATH_KEYS, flatten_keys
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.states import split_name

EXPERIMENT = ("problem", "filter", "observations")


def input_digests(config: Config) -> dict[str, str]:
    """By dotted key."""
    digests = {}
    for key, value in flatten_keys({name: x for name, x in config.dump().items() if name in EXPERIMENT}).items():
        name = key.rpartition(".")[2]
        if name in PATH_KEYS | FACTORY_KEYS:
            path = Path(str(value).rpartition(":")[0]) if name in FACTORY_KEYS else split_name(str(value))[0]
            if path.is_file():
                digests[key] = _digest(path, path.stat().st_mtime_ns, path.stat().st_size)
    return digests


@functools.lru_cache(maxsize=256)
def _digest(path: Path, modified: int, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
