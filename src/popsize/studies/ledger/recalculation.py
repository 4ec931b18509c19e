"""What the ledger's checks of chapters 2 and 3 and the companion texts share: names for their results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popsize.loglinear import Fit
from popsize.studies.ledger.comparison import Cause, Check, is_printed
from popsize.tables import Floats

SEED = 1
SIGMAS = 3  # a random result may differ by this many standard errors of the difference

DIGIT = Cause(
    "One digit",
    "A single digit differs. The neighbouring numbers in print give the recomputed value, so nothing else "
    "is affected.",
)


def recomputed(table: str, prefix: str, values: Mapping[str, Any], source: str = "thesis") -> list[Check]:
    """A check for each of these values that the source prints."""
    items = {prefix + name: value for name, value in values.items()}
    return [
        Check(table, item, value, source) for item, value in items.items() if is_printed(table, item, source)
    ]


def amend(checks: Iterable[Check], changes: Mapping[tuple[str, str], dict[str, Any]]) -> list[Check]:
    """The checks, with other fields for the tables and items named."""
    by_key = {(check.table, check.item): check for check in checks}
    return list((by_key | {key: replace(by_key[key], **fields) for key, fields in changes.items()}).values())


def label(value: float) -> str:
    """A grid value as the sources print it: 2/3 is 0.67."""
    return f"{round(value, 2):g}"


def grid_values(frame: pd.DataFrame, setting: str) -> dict[str, float]:
    """The results of a `vary_` function. The percent error is positive for an overestimate."""
    columns = {
        "number missed": frame["missed"],
        "population": frame["population"],
        "ratio": frame["ratio"],
        "percent error": 100 * (frame["ratio"] - 1),
    }
    return {
        f"{name}, {setting.replace('_', ' ')} {label(at)}": value
        for name, column in columns.items()
        for at, value in zip(frame[setting], column, strict=True)
    }


def fit_values(fit: Fit) -> dict[str, float]:
    """The totals of a two-register fit, and each fitted cell if it has covariates."""
    cells = fit.cells()
    m = cells.groupby(list(fit.table.registers))["fitted"].sum()
    values = {
        "observed": fit.observed,
        "number missed": fit.missed,
        "population": fit.population,
        "marginal odds ratio": m[1, 1] * m[0, 0] / (m[1, 0] * m[0, 1]),
        "percent of the population in both": 100 * m[1, 1] / fit.population,
    }
    for row in cells.to_dict("records"):
        cell = " ".join(f"{name}={row[name]}" for name in fit.table.variables)
        values[f"fitted count, {cell}"] = row["fitted"]
    return values


def limit_checks(table: str, item: str, draws: Floats, source: str = "thesis") -> list[Check]:
    """The limits of a 95% percentile interval, where `item` has `{}` for the word lower or upper.

    The Monte Carlo error of a percentile is read from the neighbouring order statistics.
    """
    margin = SIGMAS * np.sqrt(2 * 0.025 * 0.975 / len(draws))
    checks = []
    for end, share in (("lower", 0.025), ("upper", 0.975)):
        below, limit, above = np.quantile(
            draws, [share - margin, share, share + margin], method="inverted_cdf"
        )
        checks.append(Check(table, item.format(end), limit, source, monte_carlo=(above - below) / 2))
    return checks
