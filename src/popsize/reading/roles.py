"""Which columns are registers and which holds the counts. Where the data leave doubt, the user is asked."""

import re
from collections.abc import Callable, Sequence

import pandas as pd

from popsize.errors import InputError, some
from popsize.reading.cells import ABSENT, fold, is_number, membership
from popsize.reading.groups import Groups
from popsize.reading.rows import Rows

COUNT_NAMES = ("count", "counts", "n", "freq", "frequency", "aantal", "frequentie", "anzahl", "_freq")
COUNT_WORDS = r"(^|[^a-z])(counts?|freq|frequency|aantal)($|[^a-z])|^(n_?)?(persons|people|personen)$"
IDENTIFIER_WORDS = r"(^|[^a-z])(key|bsn|rin[a-z]*|column 1|unnamed: 0)($|[^a-z])|(id|nr|identifier)$|^id"
CODING = "a register is coded 1/0, yes/no, TRUE/FALSE, ja/nee or x/blank"


def linked_registers(rows: Rows) -> list[str]:
    """The registers of a file from `popsize link`, in which each has a column of row numbers."""
    linked = [name for name in rows.columns if f"{name}_row" in rows.columns]
    return linked if len(linked) > 1 else []


def note_link_flags(rows: Rows) -> None:
    """Carry the doubts of `popsize link` to the estimate, whose reader may not have seen them."""
    for flag in ("link_conflict", "link_incomplete_key"):
        if flag in rows.columns:
            query = f"SELECT count(*) FROM cells WHERE {rows.sql(flag)} = '1'"
            if flagged := rows.connection.sql(query).fetchall()[0][0]:
                rows.notes.append(
                    f"{flag} is 1 in {flagged:,} of the rows. Missed links there would inflate the estimate."
                )


def find_count(rows: Rows, sample: pd.DataFrame, free: Sequence[str]) -> str | None:
    """The free column with a usual name for counts, if there is one."""
    named = [name for name in free if fold(name) in COUNT_NAMES]
    if len(named) > 1:
        raise InputError(f"{rows.name}: {some(named)} could each hold the counts. Name one with --count.")
    if named and len(sample) > 3 and _is_sequence(sample[named[0]]):
        raise _ask_for_count(rows, named[0], "seems to number the rows")
    return named[0] if named else None


def check_count(groups: Groups, count: str) -> None:
    """Refuse a column that was taken for counts by its name, but holds what a register holds."""
    if set(map(membership, set(groups.cells[count]) - {""})) == {0, 1} and fold(count) == "n":
        raise _ask_for_count(groups.rows, count, "may be a register (if so, give --registers)")


def check_people(rows: Rows, sample: pd.DataFrame, registers: Sequence[str], unused: Sequence[str]) -> None:
    """Refuse to take rows for people where an unused column may hold counts.

    A table of counts lists each combination about once, and each capture history about equally often.
    """
    sample = sample.loc[:, ~sample.columns.duplicated()]
    distinct = sample.nunique()
    numeric = [name for name in unused if _share(sample[name], is_number) > 0.5]
    identifiers = [
        name
        for name in unused
        if distinct[name] == len(sample)
        and (name not in numeric or re.search(IDENTIFIER_WORDS, fold(name)) or _is_sequence(sample[name]))
    ]
    histories = sample.value_counts(list(registers))
    for name in numeric:
        if set(sample[name]) <= {"", "0", "1"} or _is_sequence(sample[name]):
            continue
        if re.search(COUNT_WORDS, fold(name)) or histories.max() == 1:
            raise _ask_for_count(rows, name, "may hold counts")
        others = [c for c in sample if c != name and (c not in unused or distinct[c] <= len(sample) / 2)]
        once = len(sample.drop_duplicates(others)) / len(sample)
        even = histories.max() <= 3 or (once == 1 and histories.max() <= 1.25 * histories.mean())
        if name not in identifiers and once >= 1 / 3 and (even or not identifiers):
            raise _ask_for_count(rows, name, "may hold counts")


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


def possible_registers(rows: Rows, sample: pd.DataFrame, free: Sequence[str]) -> list[str]:
    """The columns that hold mostly yes or no, or 1 and 2, or so far nothing."""
    found = []
    for name in free:
        if free.count(name) > 1:
            if _share(sample[name].iloc[:, 0], lambda text: membership(text) is not None) > 0.5:
                rows.find(name)
        elif _share(_answers(rows, sample[name]), lambda text: membership(text) is not None, 1) > 0.5 or (
            set(sample[name]) <= {"1", "2"}
        ):
            found.append(name)
    return found


def read_marks(groups: Groups, columns: Sequence[str]) -> pd.DataFrame:
    """1 or 0 for each cell of these columns, and NaN where it is neither.

    An empty cell is 0 only in a column that has no other way to say so, as with x and blank.
    """
    texts = pd.DataFrame({name: _answers(groups.rows, groups.cells[name]) for name in columns})
    marks = texts.apply(lambda cells: cells.map({text: membership(text) for text in cells.unique()}))
    marks = marks.astype(float)
    for name in columns:
        if not (marks[name][groups.kind != "total"] == 0).any():
            absent = [text for text in texts[name].unique() if fold(text) in ABSENT - {"?"}]
            marks.loc[texts[name].isin(absent), name] = 0
    return marks


def check_marks(groups: Groups, marks: pd.DataFrame) -> None:
    for name in marks:
        if (faulty := marks[name].isna()).any():
            remedy = "Correct the cell, or name the registers with --registers."
            if {text.strip() for text in groups.cells[name]} <= {"1", "2"}:
                remedy = (
                    "This column is coded 1/2, which does not say which is in: recode it to 1 (in) and 0."
                )
            raise groups.error(faulty, name, f"{CODING}. {remedy}")


def choose_registers(groups: Groups, marks: pd.DataFrame, people: pd.Series) -> list[str]:
    """The columns that are surely registers.

    Everyone is in a register, so nobody has a 1 for a covariate alone. A column in which somebody is
    alone is therefore a register. So is one whose lone cell is listed, if the missed cell is not.
    """
    clean = [name for name in marks if marks[name].notna().all() and groups.cells[name].any()]
    outside = (marks[clean].sum(axis=1) == 0) & (people > 0)
    if len(clean) < 2 or outside.any():
        check_marks(groups, marks.loc[:, (marks[outside] != 0).any() | (len(clean) < 2)])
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
    return clean


def no_registers(rows: Rows) -> InputError:
    return InputError(
        f"{rows.name}: found fewer than two registers among {some(rows.columns, 20)}. Each register "
        f"needs a column of its own, and {CODING}. Recode them, or name them with --registers."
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


def _share(cells: pd.Series, test: Callable[[str], bool], if_empty: float = 0) -> float:
    """The share of the filled cells that pass a test, judged by the commonest texts."""
    sizes = {text: size for text, size in cells.value_counts().head(200).items() if fold(text) not in ABSENT}
    return (
        sum(size for text, size in sizes.items() if test(text)) / sum(sizes.values()) if sizes else if_empty
    )


def _is_sequence(cells: pd.Series) -> bool:
    return any(list(cells) == list(map(str, range(first, first + len(cells)))) for first in (0, 1))
