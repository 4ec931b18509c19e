"""EM against PMM in simulated populations whose missed usual residents are known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from popsize.imputation import impute_pmm, pool
from popsize.loglinear import fit_counts, maximal_model
from popsize.loglinear.bootstrap import percentiles
from popsize.studies.chapters4_5.residents import DONORS, Settings, in_parallel
from popsize.studies.synthetic import people
from popsize.studies.synthetic.people import USUAL
from popsize.tables import CaptureTable, Floats

TWO_WAY = f"PR:ER + PR:CSR + ER:CSR + PR:{USUAL} + ER:{USUAL} + CSR:{USUAL}"
METHODS = ("EM, maximal model", "EM, two-way model", "PMM")


def world(donor_ratio: float, peu_ratio: float) -> Floats:
    """Expected people by PR, ER, CSR and residence, the missed included, built on thesis Table 4.3.

    The odds of usual residence in the CSR alone are `donor_ratio` times those in the ER and CSR but not
    the PR: PMM assumes 1. The odds ratio of PR and ER is `peu_ratio` times as large for usual residents
    as for others: EM assumes 1. To that end residence shifts among the people in the PR without a job.
    Every observable capture history keeps its published total, and no PR:ER:CSR term is present.
    """
    table, means = people.table_4_3(), np.zeros((2, 2, 2, 2))
    alone = people.in_csr_alone(table)
    means[tuple(table.codes[~alone].T)] = table.counts[~alone]

    def odds(pr: int, er: int, csr: int) -> float:
        return means[pr, er, csr, 1] / means[pr, er, csr, 0]

    def divide(total: float, usual_odds: float) -> Floats:
        return total * np.array([1, usual_odds]) / (1 + usual_odds)

    means[0, 0, 1] = divide(table.counts[alone].sum(), donor_ratio * odds(0, 1, 1))
    shift = odds(1, 1, 1) * donor_ratio / peu_ratio / odds(1, 0, 1)
    for csr in (0, 1):
        means[1, 0, csr] = divide(means[1, 0, csr].sum(), shift * odds(1, 0, csr))
    above, below = means[[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]], means[[1, 1, 0], [1, 0, 1], [0, 1, 1]]
    means[0, 0, 0] = above.prod(axis=0) / below.prod(axis=0)
    return means


def simulate(
    worlds: Mapping[str, tuple[float, float]], runs: int, replicates: int, settings: Settings
) -> pd.DataFrame:
    """For each world, run and method: the true number of missed usual residents, an estimate and limits.

    PMM shares a run's replicates among its imputations, since their variances are averaged.
    """
    settings = replace(settings, replicates=replicates)
    chunks = [range(start, min(start + 25, runs)) for start in range(0, runs, 25)]
    work = [(name, world(*ratios), chunk, settings) for name, ratios in worlds.items() for chunk in chunks]
    rows = [row for part in in_parallel(_runs, work, settings.jobs, "Known truth") for row in part]
    columns = ["world", "run", "truth", "method", "estimate", "lower", "upper", "replicates", "failed"]
    return pd.DataFrame(rows, columns=columns)


def _runs(name: str, means: Floats, numbers: range, settings: Settings) -> list[tuple[object, ...]]:
    template, rows = people.table_4_3(), list[tuple[object, ...]]()
    models = (maximal_model(template), TWO_WAY)
    for run in numbers:
        rng = np.random.default_rng(settings.seed_for(4, run))
        drawn = rng.multinomial(round(means.sum()), means.ravel() / means.sum()).reshape(means.shape)
        seen = np.where(people.in_csr_alone(template), drawn[0, 0, 1].sum(), drawn[tuple(template.codes.T)])
        table, head = template.with_counts(seen), (name, run + 1, drawn[0, 0, 0, 1])
        for method, model in zip(METHODS, models, strict=False):
            (estimate,), draws = _refit([table], str(model), settings.replicates, rng)
            limits = map(float, percentiles(np.zeros(1), draws[0], 0.95))
            rows.append((*head, method, estimate, *limits, draws.size, (~np.isfinite(draws)).sum()))
        seed = settings.seed_for(5, run)
        imputed = impute_pmm(table, USUAL, donors=DONORS, imputations=settings.imputations, seed=seed)
        estimates, draws = _refit(imputed, "saturated", max(settings.replicates // len(imputed), 2), rng)
        result = pool(estimates, np.var(draws, axis=1, ddof=1, where=np.isfinite(draws)))
        rows.append(
            (*head, METHODS[2], result.estimate, *result.interval(), draws.size, (~np.isfinite(draws)).sum())
        )
    return rows


def _refit(
    tables: list[CaptureTable], model: str, replicates: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Missed usual residents in each table, and in Poisson replicates of its counts, in one batch."""
    counts = np.array([table.counts for table in tables])
    drawn = rng.poisson(counts.repeat(replicates, axis=0))
    usual = fit_counts(tables[0], np.vstack([counts, drawn]), model, by=[USUAL]).missed_by["1"].to_numpy()
    return usual[: len(tables)], usual[len(tables) :].reshape(len(tables), replicates)


def performance(runs: pd.DataFrame) -> pd.DataFrame:
    """Bias, its Monte Carlo error, RMSE and interval width, all relative to the truth; and coverage."""
    truth = runs["truth"]
    scored = runs.assign(
        error=runs["estimate"] / truth - 1,
        covered=(runs["lower"] <= truth) & (truth <= runs["upper"]),
        width=(runs["upper"] - runs["lower"]) / truth,
    )
    summary = scored.groupby(["world", "method"], sort=False).agg(
        truth=("truth", "mean"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        rmse=("error", lambda error: np.sqrt((error**2).mean())),
        coverage=("covered", "mean"),
        width=("width", "mean"),
        replicates=("replicates", "sum"),
        failed=("failed", "sum"),
    )
    return summary.reset_index()
