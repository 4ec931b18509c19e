"""Other ways to say who is in which register, turned into a column of 1 and 0 for each.

They are a column of capture histories, a column of identifiers for each source, and a row for each
person and source. Columns of yes and no come first, if the file has them.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from string import ascii_uppercase

import pandas as pd

from popsize.errors import InputError, some
from popsize.limits import MAX_REGISTERS
from popsize.reading import typed
from popsize.reading.cells import ABSENT, DECLARED, fold, is_missing, is_number, membership, name_key, tidy
from popsize.reading.roles import COUNT_NAMES, IDENTIFIER_WORDS, PERSON_NAMES, Options, share
from popsize.reading.rows import Rows

HISTORY = r" *'?[01]( ?[01])* *"
HISTORY_NAMES = r"ch|.*(hist|pattern|patroon).*"
SOURCE_NAMES = r"(data)?(source|list|register|registry|bron|quelle|dataset|system|occasion)(name|id)?"
MOST_REPEATS = 3  # of an identifier within its source; a value that occurs more often is a placeholder


def standardise(rows: Rows, sample: pd.DataFrame, options: Options) -> Options | None:
    """Give `rows` a column for each register, and return the options for reading those.

    Returns None, with `rows` as it was, if the file has none of the three layouts.
    """
    taken = {name_key(name) for name in (*options.covariates, *options.numeric, options.count or "")}
    counts = [name for name in rows.columns if fold(name) in COUNT_NAMES]
    free = [
        c for c in rows.columns if name_key(c) not in taken and c not in counts and rows.columns.count(c) == 1
    ]
    are_people = fold(options.count) == "none" if options.count else not counts
    named = [*map(rows.find, options.registers)] if all(map(rows.matches, options.registers)) else []
    if options.id is not None:
        return _gather_people(rows, rows.find(options.id), named or _called(SOURCE_NAMES, free), options)
    if len(named) > 1:
        identifiers = [name for name in named if are_people and _holds_identifiers(sample[name])]
        return _mark_identifiers(rows, identifiers, options) if identifiers else None

    marked = [name for name in free if share(sample[name], lambda text: membership(text) is not None) > 0.9]
    histories = [name for name in named or free if _holds_histories(sample[name])]
    called = _called(HISTORY_NAMES, histories)
    if len(histories := called or histories) == 1:
        # Columns of yes and no beside it are the registers, unless it tells more than they do.
        flags = [name for name in marked if name not in histories]
        if named or len(flags) < 2 or (called and sample.groupby(flags)[histories[0]].nunique().max() > 1):
            return _split_histories(rows, histories[0], () if named else options.registers, options)
    if not are_people or (len(marked) > 1 and not named):
        return None

    people = [
        name
        for name in _called(PERSON_NAMES, free)
        if _holds_overall(rows, name, "count({0}) > count(DISTINCT {0})")
    ]
    if len(people) == 1 and (sources := named or _called(SOURCE_NAMES, free)):
        return _gather_people(rows, people[0], sources, options)
    identifiers = [name for name in free if _holds_identifiers(sample[name]) or not sample[name].any()]
    if identifiers != free:
        identifiers = [name for name in identifiers if re.search(IDENTIFIER_WORDS, fold(name))]
    # An identifier of the row, unlike that of a source, is different in every row.
    partly_filled = "count(DISTINCT {0}) BETWEEN 2 AND count(*) - 1"
    identifiers = [name for name in identifiers if _holds_overall(rows, name, partly_filled)]
    return _mark_identifiers(rows, identifiers, options) if len(identifiers) > 1 else None


def _called(pattern: str, columns: list[str]) -> list[str]:
    return [name for name in columns if re.fullmatch(pattern, name_key(name))]


def _holds_overall(rows: Rows, column: str, test: str) -> bool:
    """The outcome of a test in SQL on all the rows, in which {0} stands for the column."""
    query = f"SELECT {test.format(rows.sql(column))} FROM cells WHERE {rows.joined()} <> ''"
    return rows.connection.sql(query).fetchall()[0][0]


def _holds_histories(cells: pd.Series) -> bool:
    is_history = share(cells, lambda text: bool(re.fullmatch(HISTORY, text))) > 0.7
    return is_history and cells.str.match(" *'?[01] ?[01]").any()


def _split_histories(rows: Rows, column: str, asked: Sequence[str], options: Options) -> Options:
    """A column for each digit. A cell that is no history stays in the first, to be refused or left out."""
    frame = rows.frame()
    texts = frame.pop(column).fillna("")
    digits = {text: re.sub("[ ']", "", text) for text in texts.unique() if re.fullmatch(HISTORY, text)}
    width = max(map(len, digits.values()))
    short = [text for text, history in digits.items() if len(history) < width]
    if short and any(re.match("0.", history) for history in digits.values()):
        place = rows.place(texts.isin(short).idxmax())
        raise InputError(f"{place}, column {column!r}: this history has fewer than {width} digits.")
    if width > MAX_REGISTERS:
        raise InputError(f"{rows.name}: {column!r} has {width} digits, and the limit is {MAX_REGISTERS}.")
    names = [letter for letter in ascii_uppercase if not rows.matches(letter)][:width]
    if not {*map(fold, asked)} <= {*map(fold, names)}:
        if len(asked) != width:
            raise InputError(
                f"{rows.name}: the histories in {column!r} have {width} digits. Give --registers a name "
                f"for each, or some of {', '.join(names)}."
            )
        names = list(asked)
    for i, name in enumerate(names):
        marks = texts.map({text: history.zfill(width)[i] for text, history in digits.items()})
        frame.insert(i, name, marks.fillna("?" if i else texts), allow_duplicates=True)
    typed.open_frame(rows, frame.reset_index(drop=True))
    zeros = ", with the leading zeros that were lost" if short else ""
    rows.notes.append(f"Read the digits of {column} as {', '.join(names)}{zeros}.")
    return replace(options, registers=tuple(asked or names))


def _holds_identifiers(cells: pd.Series) -> bool:
    """Whether nearly every value occurs once. A few numbers or answers are more likely codes."""
    sizes = cells.value_counts()
    once = (sizes == 1).sum()
    if once < 5 and any(is_number(text) or membership(text) is not None for text in sizes.index):
        return False
    return once >= max(0.8 * (len(sizes) - 2), 2)


def _mark_identifiers(rows: Rows, columns: Sequence[str], options: Options) -> Options:
    """Whoever has an identifier from a source is in it."""
    frame, out = rows.frame(keep_declared=True), ABSENT | options.not_in
    for column in columns:
        filled = frame[column].dropna()
        filled = filled[~filled.str.removesuffix(DECLARED).map(fold).isin(out)]
        if (unknown := _known(filled).isna()).any():
            raise InputError(
                f"{rows.place(unknown.idxmax())}, column {column!r} holds {filled[unknown].iloc[0]!r}, which "
                "is no identifier. Correct the cell, or if it means not in the source, name it in --not-in."
            )
        sizes = filled.groupby(filled).transform("size")
        if sizes.max() > MOST_REPEATS:
            raise InputError(
                f"{rows.place(sizes.idxmax())}, column {column!r}: this value is in {sizes.max():,} rows, "
                "unlike an identifier. If it means not in the source, name it in --not-in."
            )
        if sizes.max() > 1:
            rows.notes.append(
                f"Some values of {column} are in several rows, and each row counts as a person."
            )
        frame[column] = frame.index.isin(filled.index)
    typed.open_frame(rows, frame.reset_index(drop=True))
    rows.notes.append(f"Took whoever has an identifier in {some(columns, 20)} to be in that source.")
    return options


def _gather_people(rows: Rows, id: str, sources: list[str], options: Options) -> Options:
    """From a row for each person and source to a row for each person."""
    if len(sources) != 1 or sources == [id]:
        raise InputError(
            f"{rows.name}: with a row for each person and source, give --registers the one column that names "
            f"the source, among {some(name for name in rows.columns if name != id)}."
        )
    frame = rows.frame()
    keys = pd.DataFrame({name: _known(frame[name]).map(fold, na_action="ignore") for name in (id, *sources)})
    if (lacking := keys.isna().any(axis=1)).any():
        raise InputError(
            f"{rows.place(lacking.idxmax())} lacks its {id} or {sources[0]}. Complete or delete it."
        )
    person, source = keys[id], keys[sources[0]].str.removesuffix(".")
    names = frame[sources[0]].groupby(source, sort=False).first().map(tidy)
    if not 2 <= len(names) <= MAX_REGISTERS:
        raise InputError(f"{rows.name}: column {sources[0]!r} must name from 2 to {MAX_REGISTERS} sources.")
    marks = pd.DataFrame({name: source == key for key, name in names.items()}).groupby(person).any()
    others = frame.drop(columns=[id, *sources])
    if marks.all().any() or any(_says_captured(cells, person) for _, cells in others.items()):
        raise InputError(
            f"{rows.name} has every {id} in one source, or a column that says whether the row is a capture. "
            f"Keep only the rows that are captures, and give a person the same {id} in every source."
        )
    if (repeats := keys.value_counts()).max() > MOST_REPEATS:
        rows.notes.append(
            f"One {id} is in {repeats.max():,} rows of one source, and counts once. If it stands for "
            "unidentified people, the estimate is too low: give each an identifier, or delete them."
        )
    known = others.apply(_known).groupby(person)
    rows.notes.append(f"Took the rows with one {id} as one person, and each {sources[0]} as a register.")
    if varied := [name for name, values in known.nunique().items() if values.max() > 1]:
        rows.notes.append(
            f"The rows of one person can differ in {some(varied)}. The first value is kept, so periods "
            "with registers of their own each need a file."
        )
    people = pd.concat([marks, known.first().fillna(others.groupby(person).first())], axis=1)
    typed.open_frame(rows, people.reset_index(drop=True))
    rows.rearranged = True
    is_subset = options.registers and name_key(options.registers[0]) != name_key(sources[0])
    return replace(options, registers=options.registers if is_subset else tuple(names), count="none")


def _says_captured(cells: pd.Series, person: pd.Series) -> bool:
    """Whether a column says no in some rows, but yes at least once for everybody."""
    answers = cells.map({text: membership(text) for text in cells.dropna().unique()})
    return (answers == 0).any() and (answers == 1).groupby(person).any().all()


def _known(cells: pd.Series) -> pd.Series:
    return cells.mask(cells.isin([text for text in cells.dropna().unique() if is_missing(text)]))
