"""Rows that only add up other rows, whose people would otherwise count twice."""

import numpy as np
import pandas as pd
import scipy

from popsize.errors import InputError, some
from popsize.reading.groups import Groups
from popsize.tables import Floats

REFUSE_FROM, NOTE_FROM = np.log(10_000), np.log(100)  # log odds against a sum being chance
MOST_LEVELS = 5_000  # the search for subtotals takes time in their square
REMEDY = "If they are totals, people count twice: delete them, or write Total."


def find_totals(groups: Groups, marks: pd.DataFrame, people: pd.Series, counted: bool) -> pd.Series:
    """Which groups only add up others: rows called Total, and a bare sum under the counts."""
    totals = groups.kind == "total"
    # A total over a covariate has a capture history, so only its sum tells it from a level called "total".
    margins = totals & marks.notna().all(axis=1) & (marks == 1).any(axis=1)
    if not counted:
        return totals & ~margins
    if margins.any():
        histories = [marks[name] for name in marks]
        parts, sums = (
            people.where(rows, 0).groupby(histories).transform("sum") for rows in (~totals, margins)
        )
        if (faulty := margins & ~np.isclose(sums, (sums / parts.clip(lower=1e-9)).round() * parts)).any():
            raise groups.error(
                faulty,
                None,
                "this row is called a total, but is not the sum of the rows with its capture history. "
                "Delete it if it is a total, or else rename its level.",
            )
    if not totals.any():
        unmarked = (groups.cells[marks.columns].map(str.strip) == "").all(axis=1)
        totals = unmarked & np.isclose(people, people[~unmarked].sum(), rtol=1e-12)
    stated, found = (people / groups.sizes)[totals & ~margins], people[~totals].sum()
    if stated.notna().any() and not np.isclose([stated.max(), stated.sum()], found, rtol=1e-9).any():
        groups.rows.notes.append(
            f"The total row says {stated.max():,.0f}, but the rows add up to {found:,.0f}."
        )
    return totals


def check_totals(
    groups: Groups, registers: list[str], count: str, people: pd.Series, others: list[str]
) -> None:
    """Look for totals in each of the other columns that has its levels more than once."""
    for name in others if groups.cells[count].nunique() > 1 else ():
        if groups.rows.columns.count(name) == 1 and groups.sample[name].nunique() <= len(groups.sample) / 2:
            _check_margins(groups, registers, count, people, name)


def _check_margins(groups: Groups, registers: list[str], count: str, people: pd.Series, name: str) -> None:
    """Find levels of column `name` that add up others, by any name: Both sexes, a blank, a province."""
    rows = groups.rows
    history = ", ".join(f"coalesce({rows.sql(register)}, '')" for register in registers)
    sums = rows.connection.sql(
        f"""SELECT concat_ws('|', {history}) AS history, coalesce({rows.sql(name)}, '') AS level,
        {rows.sql(count)} AS text, count(*) AS size FROM {rows.numbered()}
        WHERE {groups.kind_sql} IN ('', 'elsewhere') GROUP BY ALL ORDER BY min(data_row)"""
    ).df()
    sums["size"] *= sums["text"].map(dict(zip(groups.cells[count], people / groups.sizes, strict=True)))
    sums = sums[sums["size"] > 0]
    table = sums.groupby(["history", "level"])["size"].sum().unstack(fill_value=0)[sums["level"].unique()]
    if min(table.shape) < 3:
        return
    found = [(*_grand_total(table), "the other rows"), (*_subtotals(table), "a run of other rows")]
    levels, evidence, parts = max(found, key=lambda finding: finding[1])
    if evidence >= NOTE_FROM:
        which = some([repr(level) if level else "an empty cell" for level in levels])
        text = f"In {name}, the rows with {which} match the sum of {parts} in every capture history. {REMEDY}"
        if evidence > REFUSE_FROM:
            raise InputError(f"{rows.name}: {text}")
        rows.notes.append(text)


def _grand_total(table: pd.DataFrame) -> tuple[list[str], float]:
    """The largest level of a table of histories by levels, and the evidence that it adds up the rest."""
    level = table.sum().idxmax()
    total, parts = table[level], table.drop(columns=level).sum(axis=1)
    parts /= max(round(parts.sum() / total.sum()), 1)  # provinces and municipalities each add up to a country
    # Real groups differ by chance, so agreement far closer than chance is a sum, perhaps of rounded counts.
    statistic = ((total - parts) ** 2 / (total + parts)).sum()
    if (
        statistic > len(table) or scipy.special.chdtr(len(table), statistic) > 1e-3
    ):  # the first spares an import
        return [], 0
    least = NOTE_FROM if table.sum().nunique() > 1 else 0
    # In a made-up table whose groups are multiples of each other, a sum proves nothing.
    exact = np.allclose(total, parts, rtol=1e-9) and np.linalg.matrix_rank(table) > 1
    return [str(level)], max(least, _evidence(total.to_numpy()) if exact else 0)


def _subtotals(table: pd.DataFrame) -> tuple[list[str], float]:
    """The levels that are exactly the sum of two or more consecutive others, and the evidence for that."""
    counts, size = table.to_numpy(dtype=float), table.shape[1]
    if size > MOST_LEVELS:
        return [], 0
    running = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
    people, found = running.sum(axis=0), {}
    for level, total in zip(table.columns, counts.T, strict=True):
        ends = np.searchsorted(people, people + total.sum() - 1e-6).clip(max=size)
        runs = (ends > np.arange(size + 1) + 1) & (np.abs(people[ends] - people - total.sum()) < 1e-6)
        for start in np.flatnonzero(runs):
            if np.allclose(running[:, ends[start]] - running[:, start], total, rtol=1e-9):
                variance = total * min(_dispersion(counts[:, start : ends[start]]), 1)
                found[str(level)] = _evidence(variance) - 2 * np.log(size)  # each level had `size` tries
    found = {level: evidence for level, evidence in found.items() if evidence > 0}
    return list(found), sum(found.values())


def _evidence(variance: Floats) -> float:
    """Minus the log of the chance that two sets of counts with these variances agree exactly."""
    return float(np.log(1 + 4 * np.pi * variance).sum() / 2)


def _dispersion(counts: Floats) -> float:
    """Pearson's statistic by its degrees of freedom: near 0 for made-up groups that keep one proportion."""
    counts = counts[counts.any(axis=1)]
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return float(((counts - expected) ** 2 / expected).sum() / max(freedom, 1))
