"""Register extracts, stacked into one frame of records whose values can be compared."""

import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from popsize.errors import InputError, some, unknown_name
from popsize.reading import open_rows
from popsize.reading.cells import ABSENT, fold
from popsize.reading.rows import Source
from popsize.registers.dates import looks_like_dates, to_days, to_iso
from popsize.tables import Ints, check_layout

Sources = Sequence[Source] | Mapping[str, Source]
# Accents, spaces and punctuation, but for a mark between digits: house 1-2 is not house 12.
_IGNORED = re.compile(r"[\u0300-\u036f]|(?<!\d)[\s.,'’/_-]|[\s.,'’/_-](?!\d)|\s")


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

    def places(self, records: pd.Series | Ints) -> str:
        """How many records are selected, and the first few."""
        found = np.flatnonzero(records)
        first = ", ".join(f"{self.names[self.register[i]]} row {self.row[i]}" for i in found[:3])
        return f"{len(found):,} ({first}{', ...' * (len(found) > 3)})"


def stack_extracts(
    sources: Sources,
    id: str | None,
    on: Sequence[str],
    date_order: str | None,
    warnings: list[str],
    sheet: str | None,
    encoding: str | None,
) -> Stack:
    """Read and stack the extracts. Columns whose names differ only in case or marks are one column."""
    named = _named(sources)
    linking = [id, *on] if id else on
    spelling = {_plain(name): name for name in linking}
    if len(spelling) < len(linking):
        raise InputError(f"A column is named twice in the identifier ({id}) and the key ({some(on)}).")
    frames = {}
    for name, source in named.items():
        with open_rows(source, sheet=sheet, encoding=encoding) as records:
            records.name = name if isinstance(source, pd.DataFrame) else records.name
            frame = records.frame()
        warnings += [f"{name}: {note}" for note in records.notes]
        if frame.empty:
            raise InputError(f"{records.name} has no rows of data. Leave it out.")
        for column in on:
            if _plain(column) not in map(_plain, frame):
                raise InputError(f"{records.name}: {unknown_name('column', column, frame)}")
        frame = frame.loc[:, frame.notna().any().to_numpy() | frame.columns.map(_plain).isin(spelling)]
        columns = [spelling.setdefault(_plain(c), c) for c in frame]
        if twice := [column for column in columns if columns.count(column) > 1]:
            raise InputError(f"{records.name} has several columns called {twice[0]!r}. Rename all but one.")
        frames[name] = frame.set_axis(columns, axis=1)
    lacking = [name for name, frame in frames.items() if id and id not in frame]
    if len(lacking) == len(frames):
        raise InputError(f"{records.name}: {unknown_name('column', str(id), frame)}")
    if lacking:
        warnings.append(f"There is no {id!r} in {some(lacking)}, so only the key can link those records.")
    values = pd.concat(frames.values())
    register = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames.values()])
    row, values = values.index.to_numpy(), values.reset_index(drop=True)
    for column in linking:
        values[column] = _each(values[column], _present)
    keys, dates, complete = pd.DataFrame(index=values.index), [], pd.Series(bool(on), values.index)
    for column in on:
        parts = dict(zip(frames, (part for _, part in values[column].groupby(register)), strict=True))
        if any(map(looks_like_dates, parts.values())):
            dates.append(column)
            values[column] = pd.concat(
                _dates(part, name, date_order, warnings) for name, part in parts.items()
            )
            complete &= to_days(values[column]).notna()
        keys[column] = _each(values[column], _digits if column in dates else _comparable)
        complete &= keys[column].notna()
    identifier = values[id] if id else pd.Series(np.nan, values.index)
    return Stack(list(frames), register, row, values, identifier, keys, dates, complete)


def _named(sources: Sources) -> dict[str, Source]:
    if isinstance(sources, Mapping):
        names, listed = list(sources), list(sources.values())
    else:
        listed = [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else list(sources)
        if any(isinstance(source, pd.DataFrame) for source in listed):
            raise InputError('Data frames need names: give a dictionary such as {"PR": frame, "ER": other}.')
        names = [Path(source).stem for source in listed]
    if len({fold(str(name)) for name in names}) < len(names):
        raise InputError(
            f"Each register is named after its file, and these repeat: {some(names)}. Rename one."
        )
    check_layout(names, {})
    return dict(zip(names, listed, strict=True))


def _plain(name: str) -> str:
    return re.sub(r"[\s._-]", "", fold(name))


def _dates(column: pd.Series, name: str, order: str | None, warnings: list[str]) -> pd.Series:
    """A register's part of a column that holds dates in some register."""
    serial = column.str.fullmatch(r"\d{3,5}", na=False)
    if (column[serial].str.len() == 5).sum() > column.count() / 2:
        warnings.append(f"{name}: numbers in {column.name!r} were read as a spreadsheet's days since 1900.")
        days = pd.to_datetime(column[serial].astype(int), unit="D", origin="1899-12-30")
        column = column.mask(serial, days.astype(str))
    if column.count() and not looks_like_dates(column, known=True):
        raise InputError(
            f"{name}: {column.name!r} holds dates in another register, but here values such as "
            f"{column.dropna().iloc[0]!r}. Write them as 1980-03-25; in a spreadsheet, format them as dates."
        )
    return to_iso(column, f"{name}, column {column.name!r}", order)


def _each(column: pd.Series, change: Callable[[str], str | None]) -> pd.Series:
    """Change each distinct value once."""
    codes, values = column.factorize()
    return pd.Series(
        np.array([*map(change, values), None], dtype=object)[codes], column.index, object, column.name
    )


def _present(text: str) -> str | None:
    """None for a word that means missing (NA does; Na is a surname), and 12 for a float column's 12.0."""
    word = text.casefold()
    if text != "Na" and (word in ABSENT or word in ("unknown", "onbekend")):
        return None
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


def _comparable(text: str) -> str | None:
    return _IGNORED.sub("", unicodedata.normalize("NFKD", fold(text))) or None


def _digits(text: str) -> str | None:
    return re.sub(r"\D", "", text) or None
