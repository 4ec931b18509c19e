"""How often each interval holds a known size, in simulated tables and in real ones.

`python -m benchmarks.coverage` also stores the figures in data/coverage-study.csv, which the book shows.
The real tables are read from POPSIZE_REFERENCE_DIR.
"""

import os
from operator import attrgetter
from pathlib import Path

import pandas as pd

import popsize
from benchmarks import known_sizes
from popsize.loglinear.robust import limits
from popsize.opinions import second_opinion
from popsize.progress import progress

STORED = Path(__file__).parents[1] / "data" / "coverage-study.csv"
SEED, EACH = 2026, 18  # the priors were chosen on other seeds
LATENT_EVERY = 3  # the latent classes take seconds, so they get every third simulated table
FIGURES = ["population", "lower", "upper"]


def single_model(table):
    """What the first release answered: the stepwise model, and its bootstrap interval."""
    chosen = popsize.select(table)
    return chosen.population, *chosen.bootstrap(1000).interval()


def opinion(method):
    return lambda table: attrgetter(*FIGURES)(second_opinion(table, method))


OTHERS = {
    "Best model by BIC": single_model,
    "Average over graphs": opinion("graphs"),
    "Latent classes": opinion("latent"),
}


def left_out_ranges(frame):
    """The plausible range of each real case, with constants from the other source tables alone."""
    parts = [
        limits(
            rows.observed, rows.missed, rows.variance, 0.95, *known_sizes.calibrate(frame.drop(rows.index))
        )
        for _, rows in frame.groupby("source")
    ]
    return pd.concat(map(pd.DataFrame, parts)).sort_index()


def intervals(cases, others, real):
    """A row for each case and method. Cases without any log-linear estimate are left out."""
    frame = known_sizes.answers(cases)
    ranges = left_out_ranges(frame) if real else frame
    found = {
        "Robust interval": frame[FIGURES],
        "Plausible range": ranges[["population", "range_lower", "range_upper"]].set_axis(FIGURES, axis=1),
    }
    for name in others:
        some = frame["case"][:: LATENT_EVERY if name == "Latent classes" and not real else 1]
        rows = [OTHERS[name](case.table) for case in progress(list(some), name)]
        found[name] = pd.DataFrame(rows, some.index, FIGURES)
    return pd.concat(rows.join(frame[["source", "size"]]).assign(method=name) for name, rows in found.items())


def summary(frame, study, scenario):
    return [
        {"study": study, "scenario": scenario, "method": method}
        | known_sizes.judge(rows["size"], *(rows[name] for name in FIGURES))
        for method, rows in frame.groupby("method", sort=False)
    ]


def simulated_study(others=tuple(OTHERS)):
    frame = intervals(known_sizes.simulated(EACH, SEED), others, real=False)
    harsh = intervals(known_sizes.simulated(EACH, SEED, known_sizes.HARSH_KINDS), others[:1], real=False)
    rows = summary(frame, "simulated", "all four kinds")
    for study, part in (("simulated", frame), ("harsh", harsh)):
        for kind, tables in part.groupby("source", sort=False):
            rows += summary(tables, study, kind)
    return rows


def real_study(folder, others=tuple(OTHERS)):
    more, two = known_sizes.real(folder)
    return [
        *summary(intervals(more, others, real=True), "real", "three or more lists"),
        *summary(intervals(two, others[:1], real=True), "real", "two lists"),
    ]


def run():
    folder = os.environ.get("POPSIZE_REFERENCE_DIR")
    return pd.DataFrame(simulated_study() + (real_study(folder) if folder else []))


if __name__ == "__main__":
    if not os.environ.get("POPSIZE_REFERENCE_DIR"):
        raise SystemExit("Set POPSIZE_REFERENCE_DIR: the stored study needs the real tables too.")
    run().round(4).to_csv(STORED, index=False)
