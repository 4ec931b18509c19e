"""Columns of numbers, which are the counts and any numeric covariates, and their decimal mark."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from popsize.errors import InputError
from popsize.limits import MAX_COUNT
from popsize.reading.cells import ABSENT, DECIMAL_MARKS, fold, is_missing, is_number, number
from popsize.reading.groups import SAMPLE_ROWS, Groups
from popsize.reading.roles import Options


def read_counts(groups: Groups, column: str, decimal: str | None) -> pd.Series:
    """The number of people in each group: NaN where the cell is not a number."""
    mark = decimal or _decimal_mark(groups, column)
    return _numbers(groups.cells[column], mark) * groups.sizes


def read_numeric(groups: Groups, column: str, options: Options) -> pd.Series:
    """The value of a numeric covariate in each group: NaN where it is missing."""
    texts, words = groups.cells[column], {fold(text) for text in options.missing or ()}
    if words:
        texts = texts.mask(texts.isin([text for text in texts.unique() if fold(text) in words]), "")
    some_groups = groups.keep(
        pd.Series(np.arange(len(texts)) % (len(texts) // SAMPLE_ROWS + 1) == 0, texts.index)
    )
    # Between commas, a point in a measurement separates decimals, even if it always has three.
    between_commas = groups.rows.dialect and groups.rows.dialect.separator == ","
    has_points = between_commas and not some_groups.cells[column].str.contains(",").any()
    values = _numbers(texts, options.decimal or ("." if has_points else _decimal_mark(some_groups, column)))
    unread = texts[~np.isfinite(values)].unique()
    if (faulty := texts.isin([text for text in unread if not is_missing(text)])).any():
        raise groups.error(
            faulty,
            column,
            "a numeric covariate is a number, with one decimal mark throughout the column. Correct the cell, "
            "or name it in --missing.",
        )
    return values


def _numbers(texts: pd.Series, mark: str) -> pd.Series:
    codes, distinct = texts.factorize()
    return pd.Series(np.array([number(text, mark) for text in distinct], dtype=float)[codes], texts.index)


def check_counts(groups: Groups, column: str, people: pd.Series) -> None:
    if (faulty := ~(people / groups.sizes).between(0, MAX_COUNT)).any():
        raise groups.error(
            faulty,
            column,
            f"a count is a number from 0 to {MAX_COUNT:,}, with one decimal mark throughout the column. "
            "Correct the cell (0 for nobody), or name another column with --count.",
        )


def is_absent(cells: pd.Series) -> pd.Series:
    return cells.isin([text for text in cells.unique() if fold(text) in ABSENT])


def check_spill(groups: Groups, column: str, unused: Sequence[str], named: bool) -> None:
    """An unquoted 1,085 between commas is read as 1, with 085 in the next column if that one is spare."""
    rows, sample = groups.rows, groups.sample
    after = rows.columns.index(column) + 1
    if not rows.dialect or rows.dialect.separator != "," or after == len(rows.columns):
        return
    beside = sample.iloc[:, after].str.strip()
    spilt = beside.str.fullmatch(r"\d{3}") & sample[column].str.fullmatch(r"\s*[1-9]\d{0,2}")
    spare = (beside[~spilt] == "").all() and (not spilt.all() or not rows.dialect.header[after])
    if beside.name in unused and spilt.any() and spare:
        whole, rest = sample[column][spilt].iloc[0].strip(), beside[spilt].iloc[0]
        found = (
            f"The count {whole} has {rest} beside it, in {beside.name!r}. If that is one number, write it as "
            f'{whole}{rest} or "{whole},{rest}".'
        )
        if not named:
            raise InputError(f"{rows.name}: {found} If the counts are right, give --count {column!r}.")
        rows.notes.append(found)


def _decimal_mark(groups: Groups, column: str) -> str:
    """Settle what 1.085 means from the rest of the file, or refuse."""
    readings = {mark: _numbers(groups.cells[column], mark) * groups.sizes for mark in DECIMAL_MARKS}
    point, comma = readings["."], readings[","]
    ambiguous = point.notna() & comma.notna() & (point != comma)
    if point.count() != comma.count() or not ambiguous.any():
        return max(readings, key=lambda mark: readings[mark].count())
    if not groups.rows.dialect:
        return "."  # typed numbers were written out by ourselves
    whole = [mark for mark in readings if (readings[mark][ambiguous] >= 1000 * groups.sizes[ambiguous]).all()]
    totals = groups.kind == "total"
    adds_up = [
        mark for mark, n in readings.items() if np.isclose(n[totals].max(), n[~totals].sum(), rtol=1e-9)
    ]
    if len(adds_up) == 1:
        return adds_up[0]
    # Weaker evidence counts only in favour of whole people: the decimals of other columns, or else the
    # separator (semicolons go with a decimal comma) if the counts without a mark are all below a thousand.
    texts = filter(is_number, set(groups.sample.head(200).to_numpy().ravel()))
    hints = {found[1] for text in texts if (found := re.fullmatch(r"\s*-?\d+([.,])\d\d?\s*", text))}
    unmarked = (point / groups.sizes)[~ambiguous]
    if not hints and unmarked[unmarked > 0].max() < 1000 and groups.rows.dialect:
        hints = {{";": ",", ",": "."}.get(groups.rows.dialect.separator, "")}
    if whole and hints == set(whole):
        groups.rows.notes.append(f"The marks in {column} were read as thousands separators.")
        return whole[0]
    raise groups.error(
        ambiguous,
        column,
        "this is ambiguous, as the mark may separate thousands or decimals. Name the decimal mark with "
        "--decimal ',' or --decimal '.', or save the numbers without thousands separators.",
    )
