"""An open source of any format, as a DuckDB view of text columns."""

import os
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TypeAlias

import duckdb
import pandas as pd

from popsize.errors import InputError, unknown_name
from popsize.progress import progress
from popsize.reading.cells import DECLARED, REMARK, TOTAL, fold, name_key, tidy
from popsize.reading.delimited import Dialect

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def literal(text: str) -> str:
    """Text as an SQL string."""
    return "'" + text.replace("'", "''") + "'"


def trimmed(sql: str) -> str:
    """SQL for a text without the white space around it."""
    return f"trim({sql}, ' \t\r\n\u00a0')"


@dataclass
class Rows:
    """An open source. The view `cells` has its rows as text, untrimmed, in columns c0, c1, ...

    The user's column names never enter SQL: `columns[i]` is the name of column `c{i}`.
    """

    name: str
    connection: duckdb.DuckDBPyConnection
    columns: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    labels: dict[str, dict[str, str]] = field(default_factory=dict)  # column -> code -> label, in order
    dialect: Dialect | None = None  # None where the source has types of its own
    may_be_cross_table: bool = True
    rearranged: bool = False  # whether the rows are no longer those of the file
    cleanup: ExitStack = field(default_factory=ExitStack)  # holds the temporary copies

    def name_columns(self, names: Iterable[object]) -> None:
        self.columns = [tidy(str(name)) or f"column {i}" for i, name in enumerate(names, 1)]

    def matches(self, name: str) -> list[str]:
        """The columns with this name; failing that, in another case; failing that, with other marks."""
        for form in (tidy, fold, name_key):
            if found := [column for column in self.columns if form(column) == form(str(name))]:
                return found
        return []

    def find(self, name: str) -> str:
        """The one column that matches a name."""
        matches = self.matches(name)
        if not matches:
            raise InputError(f"{self.name}: {unknown_name('column', name, self.columns)}")
        if len(matches) > 1:
            raise InputError(f"{self.name} has {len(matches)} columns called {name!r}. Rename all but one.")
        return matches[0]

    def sql(self, column: str) -> str:
        """The name of a column in the view."""
        return f"c{self.columns.index(self.find(column))}"

    def numbered(self) -> str:
        """SQL for the rows of `cells` that are not blank, with `data_row` counting them from 1."""
        return f"(SELECT row_number() OVER () AS data_row, * FROM cells WHERE {self.joined()} <> '')"

    def joined(self) -> str:
        """SQL for all the text of a row."""
        return trimmed(f"concat_ws(' ', {', '.join(f'c{i}' for i in range(len(self.columns)))})")

    def scan(self, statement: str) -> None:
        """Run a statement that passes over all the rows, and show its progress if that takes long."""

        def steps() -> Iterator[int]:
            done = 0
            while wait([job], timeout=0.5).not_done:
                if (step := int(self.connection.query_progress()) - done) > 0:
                    done += step
                    yield step

        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(self.connection.execute, statement)
            try:
                for _ in progress(steps(), f"Reading {self.name}, per cent", total=100, size=int):
                    pass
            finally:
                self.connection.interrupt()  # after Ctrl-C, the pool would wait for the end
        job.result()

    def frame(self, keep_declared: bool = False) -> pd.DataFrame:
        """All the rows, loaded and indexed by data row: trimmed text or value labels, and NaN where empty.

        Codes that the file declares missing are NaN too, unless they are kept.
        """
        texts = [trimmed(f"c{i}") for i in range(len(self.columns))]
        if not keep_declared:
            texts = [f"if(suffix({text}, {literal(DECLARED)}), NULL, {text})" for text in texts]
        values = [f"nullif({text}, '')" for text in texts]
        found = self.connection.sql(f"SELECT data_row, {', '.join(values)} FROM {self.numbered()}")
        frame = found.df().set_index("data_row").set_axis(self.columns, axis=1)
        for name in self.labels.keys() & frame.columns:
            frame[name] = frame[name].replace(self.labels[name])
        while len(frame) and _is_footer(frame.iloc[-1].dropna(), frame.iloc[0]):
            self.notes.append(f"Left out the remark in {self.place(len(frame))}.")
            frame = frame.iloc[:-1]
        return frame.loc[:, frame.notna().any() | ~frame.columns.str.fullmatch(r"column \d+")]

    def place(self, data_row: int) -> str:
        """Where a data row is, for messages."""
        if self.rearranged:
            return self.name
        if self.dialect is None:
            return f"{self.name}, row {data_row:,}"
        return f"{self.name}, row {self.dialect.line(data_row):,} (data row {data_row:,})"


def _is_footer(filled: pd.Series, first: pd.Series) -> bool:
    """Whether the filled cells of a last row are a remark, a total or a sentence, unlike the first row."""
    if filled.empty:
        return False
    if len(filled) == 1 < first.count() and len(filled.iloc[0].split()) > 6:
        return True
    if re.fullmatch(TOTAL, filled.iloc[0]):  # Sum and All are surnames too
        return len(filled) <= max(len(first) / 2, 2)
    return bool(re.match(REMARK, filled.iloc[0])) and not re.match(REMARK, str(first.iloc[0]))
