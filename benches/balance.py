#!/usr/bin/env python3
"""Measures how near a fifth of some patients comes to a fifth of their scans and their positives.

    pip install duckdb chdb numpy polars scikit-learn
    benches/balance.py path/to/dfsample

Each cohort has 400 patients with 1 to 11 scans each. One patient in ten is prone to the illness,
and has most of the positive scans. Every split is seeded, so any build gives the same figures.
Exits with 1 if a balanced fifth misses its target.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy
from coverage import run
from peers import table
from sklearn.model_selection import StratifiedGroupKFold

PATIENTS, MOST_SCANS = 400, 11
PRONE, ILL_IF_PRONE, ILL_OTHERWISE = 0.1, 0.6, 0.005
# The seeds take turns among several cohorts, so that no figure is one cohort's luck.
COHORTS = 10
LOW, HIGH, LEAST_WITHIN = 0.18, 0.22, 0.95
BALANCED = "strata => ill, unit => patient, balanced => true"
FOLDS, SHARES = ["1", "2", "3", "4", "5"], "{train: 0.8, test: 0.2}"
# Each split's arguments, and those of its parts that should be a fifth.
SPLITS = {
    "5 folds, balanced": (f"5, {BALANCED}", FOLDS),
    "80 to 20, balanced": (f"{SHARES}, {BALANCED}", ["'test'"]),
    "65, 15 and 20, balanced": (f"{{train: 0.65, valid: 0.15, test: 0.2}}, {BALANCED}", ["'test'"]),
    "5 folds, by `unit` alone": ("5, unit => patient", FOLDS),
    "80 to 20, by `unit` alone": (f"{SHARES}, unit => patient", ["'test'"]),
}
WITH_TARGET = [name for name in SPLITS if name.endswith("balanced")]


def cohort(number: int) -> Any:
    """A row for each scan: its patient, and 1 if it is positive."""
    random = numpy.random.default_rng(number)
    patients = numpy.repeat(range(PATIENTS), random.integers(1, MOST_SCANS + 1, PATIENTS))
    risks = numpy.where(random.random(PATIENTS) < PRONE, ILL_IF_PRONE, ILL_OTHERWISE)
    return numpy.column_stack([patients, random.random(len(patients)) < risks[patients]])


def by_dfsample(binary: Path, setup: list[str], name: str, seeds: int) -> Any:
    """For each seed and each fifth, its share of the positives and its share of the rows."""
    arguments, parts = SPLITS[name]
    shares = ", ".join(
        f"avg((split = {part})::int) FILTER (WHERE ill = 1), avg((split = {part})::int)"
        for part in parts
    )
    queries = [
        f"SELECT {shares} FROM split_rows(t{seed % COHORTS}, {arguments}, seed => {seed})"
        for seed in range(seeds)
    ]
    return numpy.reshape(run(binary, setup, queries), (seeds, len(parts), 2))


def by_scikit_learn(cohorts: list[Any], seeds: int) -> Any:
    def shares(seed: int) -> list[list[float]]:
        patients, ill = cohorts[seed % COHORTS].T
        folds = StratifiedGroupKFold(5, shuffle=True, random_state=seed).split(ill, ill, patients)
        return [[ill[fold].sum() / ill.sum(), len(fold) / len(ill)] for _, fold in folds]

    return numpy.array([shares(seed) for seed in range(seeds)])


def within(shares: Any) -> Any:
    return (LOW - 1e-9 <= shares) & (shares <= HIGH + 1e-9)


def cells(shares: Any) -> list[str]:
    near = within(shares)
    extent = f"{100 * shares.min():.1f} to {shares.max():.1%}"
    return [f"{near.mean():.1%}", f"{near.all(axis=1).mean():.1%}", extent]


def main() -> int:
    parser = argparse.ArgumentParser(description="Measures the balance of splits by patient.")
    parser.add_argument("binary", type=Path, help="a build of dfsample")
    parser.add_argument("--seeds", type=int, default=200)
    options = parser.parse_args()
    cohorts = [cohort(number) for number in range(COHORTS)]
    with tempfile.TemporaryDirectory() as folder:
        setup = []
        for number, scans in enumerate(cohorts):
            path = Path(folder, f"{number}.csv")
            numpy.savetxt(path, scans, "%d", ",", header="patient,ill", comments="")
            setup.append(f"CREATE TABLE t{number} AS SELECT * FROM '{path}'")
        found = {name: by_dfsample(options.binary, setup, name, options.seeds) for name in SPLITS}
    found["`StratifiedGroupKFold`"] = by_scikit_learn(cohorts, options.seeds)

    sizes, positives = [len(own) for own in cohorts], [own[:, 1].sum() for own in cohorts]
    print(f"{options.seeds} seeds, over {COHORTS} cohorts of {min(sizes)} to {max(sizes)} scans,")
    print(f"of which {min(positives)} to {max(positives)} are positive.\n")
    for index, what in enumerate(["positives", "rows"]):
        rows = [[name, *cells(shares[..., index])] for name, shares in found.items()]
        table(f"share of the {what}, fifths within 18 to 22%, seeds with all within, range", rows)
    balanced = [found[name] for name in WITH_TARGET]
    return int(any(within(shares[..., 0]).mean() < LEAST_WITHIN for shares in balanced))


if __name__ == "__main__":
    sys.exit(main())
