"""`jaxmfenkf run` from the shell to its files, with an empty cache and then a warm one."""

import json
import os
import subprocess
import sys
import tempfile
import time

from timing import row


def measure():
    with tempfile.TemporaryDirectory() as folder:
        for cache, allowed in (("an empty", 10), ("a warm", 3)):
            began = time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, "-m", "jaxmfenkf", "run", "--json"],
                cwd=folder,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"JAXMFENKF_CACHE": folder},
            )
            steady = json.loads(process.stdout.read())["seconds"]
            gigabytes = os.wait4(process.pid, 0)[2].ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
            whole = time.perf_counter() - began
            detail = f"{whole:.0f} s in all, {steady:.1f} s of it cycles; {gigabytes:.2f} GB"
            yield row(
                f"Default run's time beyond its cycles, with {cache} cache",
                whole - steady,
                "s",
                at_most=allowed,
                detail=detail,
            )
