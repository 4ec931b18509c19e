"""Notes on files that can be read, but may not hold what the estimate takes them to hold."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from popsize.reading.cells import ABSENT, fold
from popsize.reading.groups import Groups
from popsize.reading.roles import IDENTIFIER_WORDS
from popsize.reading.rows import Rows, literal

PERIOD_WORDS = (
    r"year|jaar|jahr|année|(^|[^a-z])(yr|año|wave|period|periode|perioden|quarter|month|maand)($|[^a-z])"
)
YEAR = r"(199|20[0-4])\d([-/]\d\d|[-/]\d{4}|[- ]?Q\d)?"  # also 2018/19, 2018-03 and 2018Q1
OWN_YEARS = r"birth|born|geb|naiss|nacim|age|years|arriv|entry"  # of a person's life, not of the registers
WEIGHT_WORDS = r"weight|gewicht|weeg|poids|(^|[^a-z])[pf]?(w|wt|wgt)($|[^a-z])"
LEAST_WEIGHT = 20  # counts that are rounded to 5 or 10 for disclosure control are not weighted
LEAST_SAMPLE = 50  # counts such as 100, 400 and 200 are round figures, not a sample of seven


def note_link_flags(rows: Rows) -> None:
    """Carry the doubts of `popsize link` to the estimate, whose reader may not have seen them."""
    for flag in ("link_conflict", "link_incomplete_key"):
        if flag in rows.columns:
            query = f"SELECT count(*) FROM cells WHERE {rows.sql(flag)} = '1'"
            if flagged := rows.connection.sql(query).fetchall()[0][0]:
                rows.notes.append(
                    f"{flag} is 1 in {flagged:,} of the rows. Missed links there would inflate the estimate."
                )


def note_repeats(rows: Rows, sample: pd.DataFrame, unused: Sequence[str]) -> None:
    """Say where the first rows have an identifier twice, as a person would then count twice."""
    for name, cells in sample.items():
        if name in unused and re.search(IDENTIFIER_WORDS, fold(str(name))):
            known = cells[~cells.map(fold).isin(ABSENT)]
            if len(known) / 3 < known.nunique() < len(known) and known.nunique() > 20:
                rows.notes.append(
                    f"Some values of {name} occur in several rows, and each row counts as a person. "
                    "If that column identifies people, merge their rows first."
                )


def note_periods(rows: Rows, sample: pd.DataFrame, unused: Sequence[str]) -> None:
    """Say where rows were added up over a column of years or other periods."""
    for name in unused:
        if rows.columns.count(name) > 1 or re.search(OWN_YEARS, fold(name)):
            continue
        values = [text for text in sample[name].unique() if text]
        are_years = len(values) <= 30 and all(re.fullmatch(YEAR, text) for text in values)
        if values and (are_years or re.search(PERIOD_WORDS, fold(name))):
            other = f"{rows.sql(name)} <> {literal(values[0])} AND regexp_matches({rows.sql(name)}, '^[0-9]')"
            if len(values) > 1 or rows.connection.sql(f"FROM cells WHERE {other} LIMIT 1").fetchall():
                rows.notes.append(
                    f"The rows of every {name} were added up. If each is a period with registers of its own, "
                    "the estimate is about the sum of their populations, not the population at any one time: "
                    f"whoever is there in several counts several times. Give --by {name}, or keep just one."
                )


def note_weights(groups: Groups, count: str, counts: pd.Series) -> None:
    """Say where the counts look like a sample that was weighted up. `counts` has one for each group."""
    values = counts[counts > 0].unique()
    factor = math.gcd(*map(int, values))
    if (values % 1 > 0).any():
        sign = f"Some counts in {count} are fractions; they were used as they are"
    elif re.search(WEIGHT_WORDS, fold(count)):
        sign = f"The values of {count} were taken as numbers of people"
    elif factor >= LEAST_WEIGHT and len(values) > 2 and values.sum() >= LEAST_SAMPLE * factor:
        sign = f"Every count in {count} is a multiple of {factor:,}"
    else:
        return
    groups.rows.notes.append(
        f"{sign}. If they are a sample that was weighted up, every interval is too narrow, by about the "
        "square root of the weight, and the chosen model too large. Then estimate from the unweighted "
        "counts, and multiply the result and its limits by the weight."
    )
