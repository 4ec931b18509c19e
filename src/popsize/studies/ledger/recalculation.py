"""What the ledger's checks share: the names of results, and the ways to make a check of one."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from popsize.loglinear import Fit
from popsize.studies.ledger.comparison import Check, Load, is_printed

SEED = 1
SIGMAS = 3  # a random result may differ by this many standard errors of the difference


def recomputed(
    table: str,
    prefix: str,
    values: Mapping[str, Any],
    source: str = "thesis",
    rounded: Mapping[str, float] | None = None,
) -> list[Check]:
    """A check for each of these values that the source prints. `rounded` has them as the source rounds."""
    return [
        Check(table, prefix + name, value, source, rounded=(rounded or {}).get(name, math.nan))
        for name, value in values.items()
        if is_printed(table, prefix + name, source)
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


def analogue(load: Load, name: str, column: str, **where: object) -> float:
    """A chapter's synthetic result, or NaN. Results from a user's own records never enter the ledger."""
    frame = load(name)
    if frame is None or "synthetic" not in frame:
        return math.nan
    for key, value in where.items():
        frame = frame[frame[key].astype(type(value)) == value]
    return float(frame[column].sum()) if len(frame) and frame[column].notna().all() else math.nan


def confidential(table: str, item: str, value: float, unit: float = 1, cause: str = "records") -> Check:
    """The check of a result that needs the confidential records, with its synthetic analogue if any."""
    return Check(table, item, value / unit, needs_microdata=True, cause=cause)
