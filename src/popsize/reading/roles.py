"""Which columns are registers and which holds the counts. Where the data leave doubt, the user is asked."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popsize.errors import InputError, some
from popsize.limits import MAX_REGISTERS
from popsize.reading.cells import (
    ABSENT,
    DECLARED,
    NO_VALUE,
    fold,
    is_harmless,
    is_missing,
    is_number,
    membership,
    name_key,
)
from popsize.reading.groups import Groups
from popsize.reading.rows import Rows

COUNT_NAMES = ("count", "counts", "n", "freq", "frequency", "aantal", "frequentie", "anzahl", "_freq")
COUNT_WORDS = r"(^|[^a-z])(counts?|freq|frequency|aantal)($|[^a-z])|^(n_?)?(persons|people|personen)$"
IDENTIFIER_WORDS = r"(^|[^a-z])(key|bsn|rin[a-z]*|column 1|unnamed: 0)($|[^a-z])|(id|nr|identifier)$|^id"
PERSON_NAMES = r"(person|persoon|individual|case|patient|subject|victim|animal|match)?(id|nr)?|bsn|pin|tag"
CODING = "a register is coded 1/0, yes/no, TRUE/FALSE, ja/nee or x/blank"


@dataclass(frozen=True)
class Options:
    """What the caller of `read` said about columns and cells, in one form."""

    registers: tuple[str, ...]
    covariates: tuple[str, ...]
    numeric: tuple[str, ...]
    count: str | None
    id: str | None
    decimal: str | None
    missing: tuple[str, ...] | None
    not_in: frozenset[str]  # folded


def linked_registers(rows: Rows) -> list[str]:
    """The registers of a file from `popsize link`, in which each has a column of row numbers."""
    linked = [name for name in rows.columns if f"{name}_row" in rows.columns]
    return linked if len(linked) > 1 else []


def find_count(rows: Rows, sample: pd.DataFrame, free: Sequence[str]) -> str | None:
    """The free column with a usual name for counts, if there is one."""
    named = [name for name in free if fold(name) in COUNT_NAMES]
    if len(named) > 1:
        raise InputError(f"{rows.name}: {some(named)} could each hold the counts. Name one with --count.")
    if named and len(sample) > 3 and _is_sequence(sample[named[0]]):
        raise _ask_for_count(rows, named[0], "seems to number the rows")
    return named[0] if named else None


def check_count(groups: Groups, count: str, marked: Sequence[str]) -> None:
    """Refuse a column that was taken for counts by its name, but holds something else about each person."""
    if set(map(membership, set(groups.cells[count]) - {""})) == {0, 1} and fold(count) == "n":
        raise _ask_for_count(groups.rows, count, "may be a register (if so, give --registers)")
    sample = groups.sample.loc[:, ~groups.sample.columns.duplicated()]
    counts = pd.to_numeric(sample[count], errors="coerce")
    if not counts.between(1, MAX_REGISTERS).mean() > 0.9:
        return
    captures = sample[list(marked)].map(membership).astype(float).sum(axis=1)
    # A table of counts lists a combination once. People repeat them, and are told apart by an identifier.
    combinations = sample.loc[:, sample.nunique() < len(sample)].drop(columns=count, errors="ignore")
    has_identifier = any(sample[c].is_unique and re.fullmatch(PERSON_NAMES, name_key(c)) for c in sample)
    are_people = has_identifier and combinations.duplicated().mean() > 0.5
    if counts.nunique() > 1 and ((counts == captures).mean() > 0.9 or are_people):
        raise _ask_for_count(groups.rows, count, "may be the number of lists or records that a person is in")


def check_people(
    rows: Rows, sample: pd.DataFrame, registers: Sequence[str], unused: Sequence[str], has_numbers: bool
) -> None:
    """Refuse to take rows for people where an unused column may hold counts.

    A table of counts lists each combination about once, and each capture history about equally often.
    """
    sample = sample.loc[:, ~sample.columns.duplicated()]
    distinct = sample.nunique()
    numeric = [name for name in unused if share(sample[name], is_number) > 0.5]
    identifiers = [
        name
        for name in unused
        if distinct[name] == len(sample)
        and (name not in numeric or re.search(IDENTIFIER_WORDS, fold(name)) or _is_sequence(sample[name]))
    ]
    histories = sample.value_counts(list(registers))
    for name in numeric:
        if share(sample[name], lambda text: text in ("0", "1")) == 1 or _is_sequence(sample[name]):
            continue
        if re.search(COUNT_WORDS, fold(name)) or histories.max() == 1:
            raise _ask_for_count(rows, name, "may hold counts")
        others = [c for c in sample if c != name and (c not in unused or distinct[c] <= len(sample) / 2)]
        once = len(sample.drop_duplicates(others)) / len(sample)
        even = histories.max() <= 3 or (once == 1 and histories.max() <= 1.25 * histories.mean())
        # Decimals are a measurement, such as an income, beside a repeated combination or a numeric covariate.
        has_decimals = sample[name].str.contains(r"[.,]\d(?:\d|\d{3,})?$").mean() > 0.5
        is_measurement = has_decimals and (once < 1 or has_numbers)
        if name not in identifiers and once >= 1 / 3 and (even or not (identifiers or is_measurement)):
            raise _ask_for_count(rows, name, "may hold counts")


def possible_registers(rows: Rows, sample: pd.DataFrame, free: Sequence[str], not_in: Set[str]) -> list[str]:
    """The columns that hold mostly yes or no, or 1 and 2, or so far nothing."""

    def is_answer(text: str) -> bool:
        return membership(text) is not None or fold(text) in not_in

    found = []
    for name in free:
        if free.count(name) > 1:
            if share(sample[name].iloc[:, 0], is_answer) > 0.5:
                rows.find(name)
        elif share(_answers(rows, sample[name]), is_answer, 1) > 0.5 or set(sample[name]) <= {"1", "2"}:
            found.append(name)
    return found


def read_marks(groups: Groups, columns: Sequence[str], not_in: Set[str]) -> pd.DataFrame:
    """1 or 0 for each cell of these columns, and NaN where it is neither.

    An empty cell is 0 only in a column that has no other way to say so, as with x and blank.
    """
    if "blank" in not_in or ("na" in not_in and (not groups.rows.dialect or groups.rows.dialect.quotes_text)):
        not_in = {*not_in, ""}  # R's NA, and a typed one, arrive as empty cells
    marks = {}
    for name in columns:
        positions, codes = groups.cells[name].factorize()
        answers = _answers(groups.rows, pd.Series(codes, name=name))
        values = np.array([membership(text) for text in answers], dtype=float)
        if not (values[positions[groups.kind != "total"]] == 0).any():
            values[[fold(text) in ABSENT - {"?"} for text in answers]] = 0
        for texts in (codes, answers):
            values[[fold(text.removesuffix(DECLARED)) in not_in for text in texts]] = 0
        marks[name] = values[positions]
    return pd.DataFrame(marks, groups.cells.index)


def check_marks(groups: Groups, marks: pd.DataFrame, named: bool) -> None:
    """Refuse a cell of a register that says neither in nor out."""
    for name in marks:
        if not (faulty := marks[name].isna()).any():
            continue
        texts = {text.strip() for text in groups.cells[name][faulty]}
        words = ",".join(sorted(text.removesuffix(DECLARED) or "blank" for text in texts))
        option = shlex.quote(words) if len(texts) < 5 and all(map(is_harmless, texts)) else "with that text"
        remedy = f"Correct the cell, or if it means not in the register, give --not-in {option}."
        if {text.strip() for text in groups.cells[name]} <= {"1", "2"}:
            remedy = "This column is coded 1/2. If 1 is in, give --not-in 2; otherwise recode it."
        elif NO_VALUE in texts:
            remedy = "This is a formula without a stored value. Open the workbook and save it again."
        if not named:
            remedy += " If the column is no register, name those that are with --registers."
        raise groups.error(faulty, name, f"{CODING}. {remedy}")


def choose_registers(groups: Groups, marks: pd.DataFrame, people: pd.Series) -> list[str]:
    """The columns that are surely registers.

    Everyone is in a register, so nobody has a 1 for a covariate alone. A column in which somebody is
    alone is therefore a register. So is one whose lone cell is listed, if the missed cell is not.
    """
    clean = [name for name in marks if marks[name].notna().all() and groups.cells[name].any()]
    outside = (marks[clean].sum(axis=1) == 0) & (people > 0)
    if len(clean) < 2 or outside.any():
        check_marks(groups, marks.loc[:, (marks[outside] != 0).any() | (len(clean) < 2)], named=False)
    if len(clean) < 2:
        raise no_registers(groups.rows)
    captures = marks[clean].sum(axis=1)
    alone = (captures == 1) & ((people > 0) | (captures > 0).all())
    doubtful = [name for name in clean if not marks[name][alone].any()]
    if doubtful and not outside.any():
        raise InputError(
            f"{groups.rows.name}: cannot tell which of {some(clean, 20)} are registers, since nobody is "
            f"in {some(doubtful, separator=' or ')} alone, as with a 0/1 covariate. Name the registers with "
            "--registers, and any covariates with --covariates."
        )
    are_people = (people == groups.sizes).all()
    for name in clean if are_people and len(clean) > 2 and not outside.any() else ():
        if _is_seldom_alone(marks[clean], people, name):
            raise InputError(
                f"{groups.rows.name}: cannot tell whether {name} is a register: far fewer people are in it "
                "alone than its size suggests. It may be a 0/1 covariate, beside a few rows that are in no "
                "register. Name the registers with --registers, and any covariates with --covariates."
            )
    return clean


def _is_seldom_alone(marks: pd.DataFrame, people: pd.Series, name: str) -> bool:
    """Whether a handful are in this column alone, where the other columns miss enough people for many."""
    others = marks.drop(columns=name)
    in_first = others[others.mul(people, axis=0).sum().idxmax()] == 1
    in_rest = others.sum(axis=1) > in_first
    seen = in_first | in_rest
    # Petersen's estimate, from the largest other column and the rest together.
    missed = people[in_first & ~in_rest].sum() * people[in_rest & ~in_first].sum()
    missed /= people[in_first & in_rest].sum() + 1
    expected = missed * people[seen & (marks[name] == 1)].sum() / people[seen].sum()
    # Dependence between real registers can leave as few as one in 25 of those, but seldom just one or two.
    alone = people[~seen].sum()
    return 0 < alone <= expected / (10 if alone <= 2 else 50)


def no_registers(rows: Rows) -> InputError:
    return InputError(
        f"{rows.name}: found fewer than two registers among {some(rows.columns, 20)}. Usually each has a "
        f"column, and {CODING}. Give --registers those columns, or a column of identifiers for each source, "
        "or the one column of histories such as 0101. With a row for each person and source, give --id the "
        "column of the person and --registers that of the source. A cross table needs labels like Not in A."
    )


def _ask_for_count(rows: Rows, column: str, doubt: str) -> InputError:
    return InputError(
        f"{rows.name}: column {column!r} {doubt}. Give --count {column!r} if it holds numbers of people, "
        "or --count none if each row is one person. Counts in several columns must first be stacked in one."
    )


def _answers(rows: Rows, cells: pd.Series) -> pd.Series:
    """The value labels where they say yes and no, or else the codes."""
    labels = rows.labels.get(str(cells.name), {})
    if any(membership(label) is not None for label in labels.values()):
        return cells.map(lambda code: labels.get(code, code))
    return cells


def share(cells: pd.Series, test: Callable[[str], bool], if_empty: float = 0) -> float:
    """The share of the filled cells that pass a test, judged by the commonest texts."""
    sizes = {text: size for text, size in Counter(cells.tolist()).most_common(200) if not is_missing(text)}
    return (
        sum(size for text, size in sizes.items() if test(text)) / sum(sizes.values()) if sizes else if_empty
    )


def _is_sequence(cells: pd.Series) -> bool:
    return any(list(cells) == list(map(str, range(first, first + len(cells)))) for first in (0, 1))
