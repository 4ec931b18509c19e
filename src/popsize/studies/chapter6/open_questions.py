"""Heterogeneous inclusion, an open population, and the choice of model, on the thesis's tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import root
from scipy.special import expit, logit

from popsize import plots
from popsize.errors import NoEstimateError, PopsizeError
from popsize.loglinear import Fit, bootstrap_search, correct_bias, fit, fit_counts
from popsize.sensitivity import implied_coverage, tipping_points
from popsize.sensitivity.violations import NAMES, SYMBOLS
from popsize.studies import published
from popsize.studies.presentation import COLOURS
from popsize.tables import CaptureTable, Floats

CASES = {"2.1": "two registers, 2007 or 2009", "3.2": "two registers, 2010", "3.8": "three registers, 2010"}

_TEMPLATE = CaptureTable.from_counts(["A", "B"], {"01": 1, "10": 1, "11": 1})
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
_COVERAGES = np.linspace(0.05, 0.95, 19)


def fits(table: str, groups: Sequence[str]) -> dict[str, Fit]:
    """The saturated model for each group: with two registers, that is independence."""
    return {group: published.fit(table, group) for group in groups}


def all_tipping_points(groups: Sequence[str], share: float) -> pd.DataFrame:
    """`tipping_points` for each group in each of the thesis's tables."""
    cases = [(group, table) for table in CASES for group in groups]
    frames = {(group, table): tipping_points(published.fit(table, group), share) for group, table in cases}
    return pd.concat(frames, names=["group", "table"]).reset_index(["group", "table"]).reset_index(drop=True)


def rates_in_words(points: pd.DataFrame) -> str:
    """The tipping points for one target, in words: `θ = 1.13 or β = 1.02; no γ does it`."""
    values = points.set_index("violation")["value"].rename({NAMES[name]: SYMBOLS[name] for name in NAMES})
    found = " or ".join(f"{symbol} = {value:#.3g}" for symbol, value in values.dropna().items())
    if not found:
        return "more than any one violation can do"
    return found + (f"; no {' or '.join(values.index[values.isna()])} does it" if values.hasnans else "")


def heterogeneous_shares(coverage: float, other_coverage: float, spread: float) -> Floats:
    """The shares of a population in B alone, A alone and both that give these implied coverages of A and B.

    Each person's log odds of inclusion, in both registers, is shifted by one normal value with sd `spread`.
    """

    def shares(intercepts: Floats) -> Floats:
        a, b = expit(intercepts[:, None] + spread * _NODES)
        return np.array([(1 - a) * b, a * (1 - b), a * b]) @ _WEIGHTS / _WEIGHTS.sum()

    def gap(intercepts: Floats) -> Floats:
        logs = np.log(shares(intercepts))
        return logs[2] - logs[:2] - wanted

    wanted = logit(np.array([coverage, other_coverage]))
    intercepts = root(gap, wanted - spread**2, method="lm").x
    if not np.abs(gap(intercepts)).max() < 1e-6:
        raise PopsizeError(f"Found no population with a spread of {spread:g}. Lower the spread.")
    return shares(intercepts)


def turnover_shares(coverage: float, other_coverage: float, turnover: float) -> Floats:
    """The same shares when A is taken first, and a share `turnover` is replaced by newcomers before B is.

    They are NaN where no population could have these implied coverages.
    """
    a, b = np.array([coverage, other_coverage]) / (1 - turnover)
    both = a * b * (1 - turnover)
    return np.array([b - both, a - both, both]) if max(a, b) <= 1 else np.full(3, np.nan)


def two_register_bias(coverages: pd.DataFrame, spread: float, turnover: float) -> pd.DataFrame:
    """The `bias` of the two-register estimate, on expected counts, at each row's implied coverages."""
    frames = []
    pairs = coverages[["coverage", "other_coverage"]].to_numpy()
    for name, process, size in (
        ("heterogeneity", heterogeneous_shares, spread),
        ("turnover", turnover_shares, turnover),
    ):
        shares = np.array([process(first, second, size) for first, second in pairs])
        estimate = fit_counts(_TEMPLATE, 1e6 * np.nan_to_num(shares, nan=1)).population / 1e6
        frames.append(coverages.assign(violation=name, bias=np.where(shares[:, 0] > 0, estimate - 1, np.nan)))
    return pd.concat(frames, ignore_index=True)


def coverage_grid() -> pd.DataFrame:
    """Implied coverages of the larger register from 5% to 95%, beside a small and a large other one."""
    pairs = [(first, second) for second, first in product((0.02, 0.5), _COVERAGES)]
    return pd.DataFrame(pairs, columns=["coverage", "other_coverage"])


def real_coverages(results: Mapping[str, Fit]) -> pd.DataFrame:
    """The implied coverages of both registers, for each group."""
    rows = [(group, *implied_coverage(result.table)["coverage"]) for group, result in results.items()]
    return pd.DataFrame(rows, columns=["group", "coverage", "other_coverage"])


def bias_figure(grid: pd.DataFrame, real: pd.DataFrame) -> Figure:
    """`two_register_bias` along a grid of coverages, with a dot for each real group."""
    fig, axes = plots.figure(2, sharex=True, sharey=True)
    for ax, (name, rows) in zip(axes, grid.groupby("violation", sort=False), strict=True):
        for (other, line), style in zip(rows.groupby("other_coverage"), ("-", ":"), strict=True):
            label = f"Smaller register covers {other:.0%}"
            ax.plot(line["coverage"], line["bias"], style, color="black", linewidth=1.2, label=label)
        for row in real[real["violation"] == name].itertuples():
            ax.plot(row.coverage, row.bias, "o", color=COLOURS[row.group], markersize=8, label=row.group)
        ax.set(title=str(name).capitalize(), xlabel="Implied coverage", xlim=(0, 1))
        plots.reference(ax, y=0)
        plots.percent(ax, "x")
    axes[0].set(ylabel="Bias of the estimate")
    plots.percent(axes[0], signed=True)
    plots.legend(fig, columns=2)
    return fig


def estimators(table: CaptureTable, replicates: int, seed: int) -> pd.DataFrame:
    """The population and its 95% limits by each method that R's packages offer."""
    search = bootstrap_search(table, replicates, seed)
    best, corrected = search.fit, correct_bias(table)
    rows: list[tuple[object, ...]] = [
        ("Best by BIC", name, best.deviance, best.population, *limits)
        for name, limits in (
            ("Wald", best.interval(method="wald")),
            ("profile", best.interval(method="profile")),
            ("bootstrap", best.bootstrap(replicates, seed).interval()),
            ("BCa with search", search.interval()),
        )
    ]
    label = "Independence, bias corrected"
    rows.append((label, "Wald", corrected.deviance, corrected.population, *corrected.interval()))
    for name in (None, "chao", "poisson2", "darroch", "gamma"):
        label = name.capitalize() if name else "Independence"
        try:
            result = fit(table, heterogeneity=name)
            rows.append((label, "profile", result.deviance, result.population, *result.interval()))
        except NoEstimateError:
            rows.append((label, "profile", *[np.nan] * 4))
    return pd.DataFrame(rows, columns=["model", "interval", "deviance", "population", "lower", "upper"])
