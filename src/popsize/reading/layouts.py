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
from popsize.reading.cells import (
    ABSENT,
    DECLARED,
    REMARK,
    TOTAL,
    UNKNOWN,
    fold,
    is_number,
    membership,
    name_key,
    tidy,
)
from popsize.reading.options import Options
from popsize.reading.roles import COUNT_NAMES, IDENTIFIER_WORDS, share
from popsize.reading.rows import Rows, literal, trimmed

HISTORY_NAMES = r"ch|.*(hist|pattern|patroon).*"
SOURCE_NAMES = r"(data)?(source|list|register|registry|bron|quelle|dataset|system|occasion)(name|id)?"
PERSON_NAMES = (
    r"(person|persoon|individual|case|patient|subject|victim|animal|match)?(id|nr|number)?|bsn|pin|tag"
)
HISTORY = r"'?[01]( ?[01])*"
MOST_REPEATS = 3  # of an identifier within its source; a value that occurs more often is a placeholder


def standardise(rows: Rows, sample: pd.DataFrame, cases: str, options: Options) -> Options | None:
    """Give `rows` a column for each register, and return the options for reading those.

    Returns None, with `rows` as it was, if the file has none of the three layouts.
    """
    taken = [
        c for name in (*options.covariates, *options.numeric, options.count or "") for c in rows.matches(name)
    ]
    free = [name for name in rows.columns if name not in taken and rows.columns.count(name) == 1]
    counted = options.count != "none" and (options.count or any(fold(name) in COUNT_NAMES for name in free))
    free = [name for name in free if fold(name) not in COUNT_NAMES]
    named = (
        [rows.find(name) for name in options.registers] if all(map(rows.matches, options.registers)) else []
    )
    if options.id is not None:
        return _gather_people(rows, cases, rows.find(options.id), named, free, options)
    if len(named) > 1:
        identifiers = [name for name in named if not counted and _holds_identifiers(sample[name])]
        return _mark_identifiers(rows, identifiers, options) if identifiers else None
    marked = [name for name in free if share(sample[name], lambda text: membership(text) is not None) > 0.9]
    histories = [name for name in named or free if _holds_histories(sample[name])]
    called = [name for name in histories if re.fullmatch(HISTORY_NAMES, name_key(name))]
    if len(histories := called or histories) == 1:
        width = sample[histories[0]].str.count("[01]").max()
        if named or len(set(marked) - set(histories)) < (width if called else 2):
            return _split_histories(rows, histories[0], () if named else options.registers, options)
    if counted or (len(marked) > 1 and not named):
        return None
    people = [name for name in free if re.fullmatch(PERSON_NAMES, name_key(name)) and name not in named]
    if _source_columns(named, free, people) and len(people := [p for p in people if _repeats(rows, p)]) == 1:
        return _gather_people(rows, cases, people[0], named, free, options)
    identifiers = [name for name in free if _holds_identifiers(sample[name]) or not sample[name].any()]
    if identifiers != free:
        identifiers = [name for name in identifiers if re.search(IDENTIFIER_WORDS, fold(name))]
    identifiers = [name for name in identifiers if _has_gaps(rows, name, options)]
    return _mark_identifiers(rows, identifiers, options) if len(identifiers) > 1 else None


def _holds_histories(cells: pd.Series) -> bool:
    is_history = re.compile(HISTORY).fullmatch
    return (
        share(cells, lambda text: bool(is_history(text.strip()))) > 0.7
        and cells.str.match(" *'?[01] ?[01]").any()
    )


def _split_histories(rows: Rows, column: str, asked: Sequence[str], options: Options) -> Options:
    """A column for each digit. A cell that is no history stays as it is, to be refused or left out."""
    text = trimmed(rows.sql(column))
    is_history, digits = f"regexp_full_match({text}, {literal(HISTORY)})", f"translate({text}, ' ''', '')"
    shortest, width, has_zeros = rows.connection.sql(
        f"""SELECT min(len({digits})), max(len({digits})), bool_or({digits} LIKE '0_%')
        FROM cells WHERE {is_history}"""
    ).fetchall()[0]
    if shortest < width and has_zeros:
        row = rows.first_row(f"{is_history} AND len({digits}) < {width}")
        raise InputError(f"{rows.place(row)}, column {column!r}: this history has fewer than {width} digits.")
    if width > MAX_REGISTERS:
        raise InputError(
            f"{rows.name}: {column!r} has {width} digits, and the limit is {MAX_REGISTERS} registers."
        )
    others = _other_columns(rows, [column])
    names = [letter for letter in ascii_uppercase if fold(letter) not in map(fold, others)][:width]
    if len(asked) == width and {*map(fold, asked)} != {*map(fold, names)}:
        names = list(asked)
    elif not {*map(fold, asked)} <= {*map(fold, names)}:
        raise InputError(
            f"{rows.name}: the histories in {column!r} have {width} digits. Give --registers a name "
            f"for each, or some of {', '.join(names)}."
        )
    marks = [f"if({is_history}, lpad({digits}, {width}, '0')[{i}], {text})" for i in range(1, width + 1)]
    rows.replace_columns([*zip(names, marks, strict=True), *others.items()])
    zeros = ", with the leading zeros that were lost" if shortest < width else ""
    rows.notes.append(f"Read the digits of {column} as {', '.join(names)}{zeros}.")
    return replace(options, registers=tuple(asked or names))


def _holds_identifiers(cells: pd.Series) -> bool:
    """Whether nearly every value occurs once. A few numbers or answers are more likely codes."""
    sizes = cells.value_counts()
    once = sizes.index[sizes == 1]
    if len(once) < 5 and any(is_number(text) or membership(text) is not None for text in sizes.index):
        return False
    return len(once) >= max(0.8 * (len(sizes) - 2), 2)


def _is_filled(rows: Rows, column: str, options: Options) -> str:
    empty = ", ".join(map(literal, ABSENT - {"?"} | options.not_in))
    return f"coalesce(lower({trimmed(rows.sql(column))}), '') NOT IN ({empty})"


def _has_gaps(rows: Rows, column: str, options: Options) -> bool:
    filled = _is_filled(rows, column, options)
    return bool(rows.first_row(filled) and rows.first_row(f"NOT {filled}"))


def _mark_identifiers(rows: Rows, columns: Sequence[str], options: Options) -> Options:
    """Whoever has an identifier from a source is in it."""
    marks = {}
    for column in columns:
        filled, text = _is_filled(rows, column, options), trimmed(rows.sql(column))
        query = f"SELECT {text}, count(*) AS size FROM cells WHERE {filled} GROUP BY ALL"
        values = rows.connection.sql(f"{query} ORDER BY size DESC, 1 LIMIT 1").fetchall()
        value, size = values[0] if values else ("", 0)
        if size > MOST_REPEATS:
            place = rows.place(rows.first_row(f"{text} = {literal(value)}"))
            raise InputError(
                f"{place}, column {column!r}: this value is in {size:,} rows, unlike an identifier. "
                "If it means not in the source, name it in --not-in."
            )
        if size > 1:
            rows.notes.append(
                f"Some identifiers in {column} are in several rows, and each row counts as a person."
            )
        # Totals and remarks keep their text, by which they are known.
        marks[column] = f"CASE WHEN {_is_label(text)} THEN {text} WHEN {filled} THEN '1' END"
    rows.replace_columns([(name, marks.get(name, f"c{i}")) for i, name in enumerate(rows.columns)])
    rows.notes.append(f"Took whoever has an identifier in {some(columns, 20)} to be in that source.")
    return options


def _source_columns(named: list[str], free: list[str], people: list[str]) -> list[str]:
    """The columns that may name the source of a row."""
    others = [name for name in free if name not in people]
    called = [name for name in others if re.fullmatch(SOURCE_NAMES, name_key(name))]
    return named or called or (others if len(others) == 1 else [])


def _repeats(rows: Rows, column: str) -> bool:
    sql = rows.sql(column)
    return rows.connection.sql(f"SELECT count({sql}) > count(DISTINCT {sql}) FROM cells").fetchall()[0][0]


def _gather_people(
    rows: Rows, cases: str, id: str, named: list[str], free: list[str], options: Options
) -> Options:
    """From a row for each person and source to a row for each person."""
    if len(columns := _source_columns(named, free, [id])) != 1:
        raise InputError(
            f"{rows.name}: with a row for each person and source, give --registers the one column that names "
            f"the source, among {some(name for name in rows.columns if name != id)}."
        )
    person, source = trimmed(rows.sql(id)), f"lower({trimmed(rows.sql(columns[0]))})"
    complete = f"{_is_known(person)} AND {_is_known(source)}"
    if row := rows.first_row(f"NOT ({complete}) AND CASE {cases} END IS NULL"):
        raise InputError(f"{rows.place(row)} lacks its {id} or its {columns[0]}. Complete or delete the row.")
    data = f"FROM {rows.numbered()} WHERE {complete} AND NOT {_is_label(source)} AND NOT {_is_label(person)}"
    sources = rows.connection.sql(
        f"""SELECT {source}, arg_min({rows.sql(columns[0])}, data_row) {data}
        GROUP BY ALL ORDER BY min(data_row) LIMIT {MAX_REGISTERS + 1}"""
    ).fetchall()
    if not 2 <= len(sources) <= MAX_REGISTERS:
        raise InputError(f"{rows.name}: column {columns[0]!r} must name from 2 to {MAX_REGISTERS} sources.")
    names = [tidy(rows.labels.get(columns[0], {}).get(text, text)) for _, text in sources]
    others = _other_columns(rows, [id, columns[0]])
    selected = [f"bool_or({source} = {literal(key)})::INT::VARCHAR" for key, _ in sources]
    selected += [f"arg_min({sql}, (NOT ({_is_known(sql)}), data_row))" for sql in others.values()]
    differ = [
        f"count(DISTINCT lower({trimmed(sql)})) FILTER ({_is_known(sql)}) > 1" for sql in others.values()
    ]
    rows.scan(
        f"""CREATE OR REPLACE TABLE people AS SELECT [{", ".join(selected)}] AS texts,
        [{", ".join(differ)}]::BOOLEAN[] AS differ {data} GROUP BY {person} ORDER BY min(data_row)"""
    )
    if not rows.connection.sql(f"FROM people WHERE '0' IN texts[:{len(names)}] LIMIT 1").fetchall():
        raise InputError(f"{rows.name} has every {id} in every source. Keep only the rows that are captures.")
    varied = [
        name
        for i, name in enumerate(others, 1)
        if rows.connection.sql(f"FROM people WHERE differ[{i}] LIMIT 1").fetchall()
    ]
    rows.replace_columns([(name, f"texts[{i}]") for i, name in enumerate([*names, *others], 1)], "people")
    rows.rearranged = True
    rows.notes.append(f"Took the rows with one {id} as one person, and each {columns[0]} as a register.")
    if varied:
        rows.notes.append(f"The rows of one person can differ in {some(varied)}. The first value is kept.")
    return replace(
        options, registers=tuple(names) if named else options.registers or tuple(names), count="none"
    )


def _is_known(sql: str) -> str:
    text = f"coalesce(lower({trimmed(sql)}), '')"
    words = ", ".join(map(literal, ABSENT))
    unknown = f"regexp_full_match({text}, {literal(UNKNOWN.pattern)}) OR suffix({text}, {literal(DECLARED)})"
    return f"NOT ({text} IN ({words}) OR {unknown})"


def _is_label(sql: str) -> str:
    return f"(regexp_full_match({sql}, {literal(TOTAL)}) OR regexp_matches({sql}, {literal(REMARK)}))"


def _other_columns(rows: Rows, used: Sequence[str]) -> dict[str, str]:
    return {name: f"c{i}" for i, name in enumerate(rows.columns) if name not in used}
