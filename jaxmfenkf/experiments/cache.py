"""Costly arrays, kept per user under a digest of the settings that made them."""

import contextlib
import functools
import glob
import hashlib
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import platformdirs
from jaxtyping import ArrayLike, PyTree

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.version import __version__


def cache_directory() -> Path:
    return Path(os.environ.get("JAXMFENKF_CACHE") or platformdirs.user_cache_dir("jaxmfenkf"))


def digest(tree: PyTree) -> str:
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


def cached(name: str, settings: PyTree, compute: Callable[[], Mapping[str, ArrayLike]]) -> dict[str, np.ndarray]:
    """The arrays that `compute` returns. A damaged entry or a read-only cache only costs time."""
    path = cache_directory() / f"{name}-{digest([__version__, settings])}.npz"
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        return dict(stored)
    arrays: dict[str, Any] = {key: np.asarray(value) for key, value in compute().items()}
    with contextlib.suppress(OSError), atomic(path) as temporary:
        np.savez(temporary, **arrays)
    return arrays


@functools.cache
def replace_damaged_programs() -> None:
    """JAX warns of a cut-off entry in its compilation cache at every run, and never writes over it. Remove it."""
    message = r"Error reading persistent compilation cache entry for '([^']+)'"
    show = warnings.showwarning

    def remove_or_show(warning: Any, *details: Any, **more: Any) -> None:
        if not (match := re.match(message, str(warning))):
            return show(warning, *details, **more)
        for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{glob.escape(match[1])}-*"):
            with contextlib.suppress(OSError):
                path.unlink()

    warnings.filterwarnings("always", message)
    warnings.showwarning = remove_or_show  # type: ignore[assignment]
