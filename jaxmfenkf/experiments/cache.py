"""Costly arrays, kept per user under a digest of the settings that made them."""

import contextlib
import hashlib
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import platformdirs

from jaxmfenkf.core.atomic import atomic
from jaxmfenkf.version import __version__


def cache_directory() -> Path:
    return Path(os.environ.get("JAXMFENKF_CACHE") or platformdirs.user_cache_dir("jaxmfenkf"))


def digest(tree: Any) -> str:
    """A fingerprint of nested lists and dictionaries of arrays and plain values."""
    hasher = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        hasher.update(jax.tree_util.keystr(path).encode())
        if eqx.is_array(leaf):
            hasher.update(f"{leaf.dtype}{leaf.shape}".encode())
            hasher.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
        else:
            hasher.update(repr(leaf).encode())
    return hasher.hexdigest()[:20]


def cached(name: str, settings: Any, compute: Callable[[], dict[str, Any]]) -> dict[str, np.ndarray]:
    """The arrays that `compute` returns. A damaged entry or a read-only cache only costs time."""
    path = cache_directory() / f"{name}-{digest([__version__, settings])}.npz"
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        return dict(stored)
    arrays: dict[str, Any] = {key: np.asarray(value) for key, value in compute().items()}
    with contextlib.suppress(OSError), atomic(path) as temporary:
        np.savez(temporary, **arrays)
    return arrays
