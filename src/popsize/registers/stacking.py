"""Register extracts, stacked into one frame of records whose values can be compared."""

import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from popsize.errors import InputError, shape, some
from popsize.limits import MAX_REGISTERS
from popsize.reading import Rows, Source, open_rows, split_sheet
from popsize.reading.cells import fold, is_missing, name_key
from popsize.registers.dates import looks_like_dates, to_days, to_iso
from popsize.registers.placeholders import find_placeholders
from popsize.tables import Bools, Ints, check_layout

Sources = Sequence[Source] | Mapping[str, Source]
# Accents, spaces and punctuation, but for a mark between digits: house 1-2 is not house 12.
_IGNORED = re.compile(r"[\u0300-\u036f]|(?<!\d)[\s.,'’/_-]|[\s.,'’/_-](?!\d)|\s")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' \xa0\u202f])\d{3}(?:\1\d{3})*")


@dataclass(frozen=True)
class Stack:
    """All records. `values` has the columns as read, and `keys` the key's in their comparable form."""

    names: list[str]
    register: Ints
    row: Ints
    values: pd.DataFrame
    identifier: pd.Series
    keys: pd.DataFrame
    dates: list[str]
    complete: pd.Series

    def places(self, records: pd.Series | Bools) -> str:
        """How many records are selected, and where the first few are."""
        found = np.flatnonzero(records)
        first = [f"{self.names[self.register[i]]} row {self.row[i]}" for i in found[:3]]
        if len(found) > len(first):
            first.append("...")
        return f"{len(found):,} ({', '.join(first)})"


def read_extracts(
    sources: Sources,
    id: str | None,
    on: Sequence[str],
    warnings: list[str],
    sheet: str | None,
    encoding: str | None,
) -> dict[str, pd.DataFrame]:
    """Each register's rows. Columns whose names differ only in case or marks get the same name."""
    linking = [id, *on] if id else on
    spelling = {name_key(name): name for name in linking}
    if len(spelling) < len(linking):
        raise InputError(f"A column is named twice in the identifier ({id}) and the key ({some(on)}).")

    def holds_data(rows: Rows) -> bool:
        return all(map(rows.matches, on or linking))

    frames: dict[str, pd.DataFrame] = {}
    lacking, named = [], _named(sources)
    for name, (source, own_sheet) in named.items():
        with open_rows(
            source, sheet=own_sheet or sheet, encoding=encoding, name=name, holds_data=holds_data
        ) as rows:
            frame = rows.frame()
            if frame.empty:
                raise InputError(f"{rows.name} has no rows of data. Leave it out.")
            if id and not rows.matches(id):
                lacking.append(name)
            for column in linking if len(lacking) == len(named) else on:
                rows.find(column)
        warnings += [f"{name}: {note}" for note in rows.notes]
        frame = frame.loc[:, frame.notna().any().to_numpy() | frame.columns.map(name_key).isin(spelling)]
        columns = [spelling.setdefault(name_key(column), column) for column in frame]
        if twice := [column for column in columns if columns.count(column) > 1]:
            raise InputError(f"{rows.name} has several columns called {twice[0]!r}. Rename all but one.")
        frames[name] = frame.set_axis(columns, axis=1)
    if lacking:
        warnings.append(f"There is no {id!r} in {some(lacking)}, so only the key can link those records.")
    return frames


def stack_extracts(
    frames: dict[str, pd.DataFrame],
    id: str | None,
    on: Sequence[str],
    date_order: str | None,
    keep_common: bool,
    warnings: list[str],
) -> Stack:
    """Stack the extracts, and bring the key to its comparable form, without placeholders."""
    values = pd.concat(frames.values())
    register = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames.values()])
    row, values = values.index.to_numpy(), values.reset_index(drop=True)
    for column in [id, *on] if id else on:
        values[column] = _each(values[column], _present)
    identifier = _each(values[id], _ungrouped) if id else pd.Series(None, values.index, object)
    keys, complete = pd.DataFrame(index=values.index), pd.Series(bool(on), values.index)
    stack = Stack(list(frames), register, row, values, identifier, keys, [], complete)
    for column in on:
        parts = dict(zip(frames, (part for _, part in values[column].groupby(register)), strict=True))
        if any(map(looks_like_dates, parts.values())):
            stack.dates.append(column)
            values[column] = pd.concat(
                _dates(part, name, date_order, warnings) for name, part in parts.items()
            )
            complete &= to_days(values[column]).notna()
        keys[column] = _each(values[column], _digits if column in stack.dates else _comparable)
        if not keep_common and (found := find_placeholders(keys[column], register)).any():
            keys[column] = keys[column].mask(found)
            warnings.append(
                f"Records whose {column!r} is a placeholder, or far too common to identify anybody: "
                f"{stack.places(found)}. It counts as missing. If the values are real, give --keep-common."
            )
        complete &= keys[column].notna()
    return stack


def without_missing(column: pd.Series) -> pd.Series:
    """A column of text, without the words that mean missing."""
    words = [text for text in column.dropna().unique().tolist() if _means_missing(text)]
    return column.mask(column.isin(words)) if words else column


def _named(sources: Sources) -> dict[str, tuple[Source, str | None]]:
    """Each register's name, its source, and the sheet that follows a # in its path."""
    if isinstance(sources, str | os.PathLike | pd.DataFrame):
        sources = [sources]
    given = sources.values() if isinstance(sources, Mapping) else sources
    listed: list[tuple[Any, str | None]] = [
        split_sheet(source) if isinstance(source, str | os.PathLike) else (source, None) for source in given
    ]
    if isinstance(sources, Mapping):
        names = list(sources)
    elif all(isinstance(source, os.PathLike) for source, _ in listed):
        names = [sheet or path.stem for path, sheet in listed]
    else:
        raise InputError('Data frames need names: give a dictionary such as {"PR": frame, "ER": other}.')
    if len(names) < 2 or len({fold(str(name)) for name in names}) < len(names):
        raise InputError(
            f"Give from 2 to {MAX_REGISTERS} files, with names that do not repeat; got {some(names)}. "
            "For two sheets of one workbook, write book.xlsx#Police book.xlsx#Hospital."
        )
    check_layout(names, {})
    return dict(zip(names, listed, strict=True))


def _dates(column: pd.Series, name: str, order: str | None, warnings: list[str]) -> pd.Series:
    """A register's part of a column that holds dates in some register."""
    serial = column.str.fullmatch(r"\d{3,5}", na=False)
    if (column[serial].str.len() == 5).sum() > column.count() / 2:
        warnings.append(f"{name}: numbers in {column.name!r} were read as a spreadsheet's days since 1900.")
        days = pd.to_datetime(column[serial].astype(int), unit="D", origin="1899-12-30")
        column = column.mask(serial, days.astype(str))
    if column.count() and not looks_like_dates(column, known=True):
        raise InputError(
            f"{name}: {column.name!r} holds dates in another register, but here "
            f"{shape(column.dropna().iloc[0])}. Write them as 1980-03-25, or format the cells as dates."
        )
    return to_iso(column, f"{name}, column {column.name!r}", order)


def _each(column: pd.Series, change: Callable[[str], str | None]) -> pd.Series:
    """Change each distinct value once."""
    codes, values = column.factorize()
    return pd.Series(
        np.array([*map(change, values), None], dtype=object)[codes], column.index, object, column.name
    )


def _means_missing(text: str) -> bool:
    return not text[-1:].isdigit() and is_missing(text)  # identifiers and dates need no closer look


def _present(text: str) -> str | None:
    """None for a word that means missing, and 12 for a float column's 12.0."""
    if _means_missing(text):
        return None
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


def _ungrouped(text: str) -> str:
    """12345678 for a number that a spreadsheet has formatted as 12,345,678."""
    found = _GROUPED.fullmatch(text)
    return text.replace(found[1], "") if found else text


def _comparable(text: str) -> str | None:
    return _IGNORED.sub("", unicodedata.normalize("NFKD", fold(_ungrouped(text)))) or None


def _digits(text: str) -> str | None:
    return re.sub(r"\D", "", text) or None
