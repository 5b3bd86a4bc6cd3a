import gc
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

gc.set_threshold(100_000)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


QUICK_COMPILING = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"


def pytest_report_header():
    return f"JAX {jax.__version__}"


def pytest_configure(config):
    # Nearly all of the quick tests' time is compilation, so they skip LLVM's optimizations.
    if config.option.markexpr.startswith("not slow"):
        older_emitters = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
        os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING + older_emitters)


@pytest.fixture(scope="session", autouse=True)
def empty_cache(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    os.environ["JAXMFENKF_CACHE"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    from typer.testing import CliRunner

    from jaxmfenkf.cli.commands import app

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, [str(word) for word in words])


@pytest.fixture
def examples(cli, monkeypatch):
    assert cli("examples", "--out", ".").exit_code == 0
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
