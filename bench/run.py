"""Every benchmark, side by side in one run: python bench/run.py [SECTION ...] [--out DIR]

Each section runs in its own process and is saved when it ends. The report covers whatever is saved.
It runs unchanged on a GPU. Nothing else should be running.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

SECTIONS = (
    "forecast",
    "filters",
    "peers",
    "sweeps",
    "startup",
    "gradient",
    "local",
    "sharding",
    "files",
    "programs",
    "restarts",
    "inversion",
    "launches",
    "kernels",
    "gains",
    "coarse",
    "scaling",
)


def measure(section, out):
    import timing

    timing.set_up()
    from jaxmfenkf.core.disk import write_text

    rows = list(importlib.import_module(section).measure())
    write_text(out / f"{section}.json", json.dumps({"machine": timing.machine(), "rows": rows}, indent=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}, or report; by default all")
    parser.add_argument("--out", type=Path, default=Path("results/bench"))
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.sections) - {*SECTIONS, "report"}:
        parser.error(f"unknown section {unknown.pop()}")
    if options.inside:
        return measure(options.sections[0], options.out)
    for section in options.sections or SECTIONS:
        if section != "report":
            print(f"{section} ...", file=sys.stderr, flush=True)
            command = [sys.executable, __file__, section, "--inside", "--out", options.out]
            subprocess.run(command, env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ), check=True)
    import report

    print(report.write(options.out, SECTIONS))


if __name__ == "__main__":
    main()
