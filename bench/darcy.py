"""Inversion across fidelities on steady Darcy flow: python bench/darcy.py [FIRST_TRUTH]

Log conductivity on 48² cells is fitted to the heads at 49 wells. A budget is in the measured time of full runs a round.
"""

import logging
import os
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
import jax
import numpy as np
import scipy.linalg

import jaxmfenkf as mf

SIDE, LENGTH, ERROR, BUDGET, FULL_RUNS = 48, 0.15, 0.01, 20, 5
WELLS = np.arange(1, 8) / 8


def solver(cells):
    """Heads of 1 and 0 at two sides, no flow through the others, and even recharge."""
    centres, block = (np.arange(cells) + 0.5) / cells, SIDE // cells
    at_wells = np.array([np.interp(WELLS, centres, unit) for unit in np.eye(cells)]).T

    averaging = np.repeat(np.eye(cells), block, axis=1) / block

    def heads(logk):
        logk = logk.reshape(SIDE, SIDE)
        k = np.exp(logk if block == 1 else averaging @ logk @ averaging.T)
        bands, inflow = np.zeros((cells + 1, cells, cells)), np.full((cells, cells), 4 / cells**2)
        east, north = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / (1 / k[1:] + 1 / k[:-1])
        bands[1, :, :-1], bands[-1, :-1] = -east, -north
        bands[0, :, 1:] += east
        bands[0, :, :-1] += east
        bands[0, 1:] += north
        bands[0, :-1] += north
        bands[0][:, [0, -1]] += 2 * k[:, [0, -1]]
        inflow[:, 0] += 2 * k[:, 0]
        solved = scipy.linalg.solveh_banded(
            bands.reshape(cells + 1, -1), inflow.ravel(), lower=True, check_finite=False
        )
        return (at_wells @ solved.reshape(cells, cells) @ at_wells.T).ravel()

    return heads


def draw(generator, count):
    centres = (np.arange(SIDE) + 0.5) / SIDE
    values, vectors = np.linalg.eigh(np.exp(-((centres - centres[:, None]) ** 2) / (2 * LENGTH**2)))
    root = vectors * np.sqrt(np.maximum(values, 0))
    return (root @ generator.normal(size=(count, SIDE, SIDE)) @ root.T).reshape(count, -1)


def taper(radius):
    cells, wells = (np.stack(np.meshgrid(x, x), -1).reshape(-1, 2) for x in ((np.arange(SIDE) + 0.5) / SIDE, WELLS))
    return np.exp(-np.sum((cells[:, None] - wells) ** 2, axis=-1) / (2 * radius**2))


def score(truths, forward, members, **options):
    """The means of the error of log conductivity, and of its spread."""
    scores = []
    for seed in truths:
        generator = np.random.default_rng(seed)
        truth = draw(generator, 1)[0]
        values = solver(SIDE)(truth) + ERROR * generator.normal(size=len(WELLS) ** 2)
        found = mf.invert(forward, draw(generator, members), values, jax.random.key(seed), error=ERROR, **options)
        scores.append([np.mean((found.mean - truth) ** 2) ** 0.5, found.ensemble.var(axis=0, ddof=1).mean() ** 0.5])
    return np.mean(scores, axis=0)


def seconds(function, rows):
    def once():
        began = time.perf_counter()
        for row in rows:
            function(row)
        return time.perf_counter() - began

    return min(once() for _ in range(5))


def table(truths):
    full, rows = solver(SIDE), draw(np.random.default_rng(0), 100)
    costs = {cells: seconds(solver(cells), rows) / seconds(full, rows) for cells in (12, 6)}
    found = {"200 full": score(truths, full, 200)}
    # The rival's localization is chosen with the truth in hand.
    choices = [None, "adaptive", *map(taper, (0.2, 0.3, 0.45, 0.7))]
    found[f"{BUDGET} full, best localization"] = min(
        (score(truths, full, BUDGET, localization=x) for x in choices), key=lambda x: x[0]
    )
    for cells, cost in costs.items():
        coarse = solver(cells)
        paired, alone = int((BUDGET - FULL_RUNS) / cost), int(BUDGET / cost)
        found[f"{alone} on {cells}² alone (each costs {cost:.3f})"] = score(truths, coarse, alone)
        found[f"{paired} on {cells}², {FULL_RUNS} full"] = score(
            truths, full, paired, cheap=coarse, full_runs=FULL_RUNS
        )
    return found


if __name__ == "__main__":
    logging.getLogger("jaxmfenkf").setLevel(logging.ERROR)
    first = int([*sys.argv, 10][1])
    for name, (error, spread) in table(range(first, first + 20)).items():
        print(f"| {name} | {error:.3f} | {spread / error:.2f} |")
