"""Any supported file or data frame as a DuckDB view of text columns."""

import csv
import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import duckdb
import pandas as pd

from popsize.errors import InputError, some, unknown_name
from popsize.reading.cells import REMARK, TOTAL, as_text, fold, name_key, tidy
from popsize.reading.delimited import Layout, as_utf8, find_layout
from popsize.reading.scratch import database, private_folder

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

STATISTICAL = {
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".dta": "dta",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
PACKED_STARTS = (b"\x1f\x8b", b"\xfd7zX", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")  # gzip, xz, 7z, zstd
CHUNK_CELLS = 5_000_000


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
    layout: Layout | None = None  # None where the source has types of its own
    cleanup: ExitStack = field(default_factory=ExitStack)  # holds the temporary copies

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

    def frame(self) -> pd.DataFrame:
        """All the rows, loaded and indexed by data row: trimmed text or value labels, and NaN where empty."""
        columns = []
        for i, column in enumerate(self.columns):
            value = f"nullif({trimmed(f'c{i}')}, '')"
            if labels := self.labels.get(column):
                cases = " ".join(
                    f"WHEN {literal(code)} THEN {literal(text)}" for code, text in labels.items()
                )
                value = f"CASE c{i} {cases} ELSE {value} END"
            columns.append(f"{value} AS c{i}")
        found = self.connection.sql(f"SELECT data_row, {', '.join(columns)} FROM {self.numbered()}")
        frame = found.df().set_index("data_row").set_axis(self.columns, axis=1)
        while len(frame) and _is_footer(frame.iloc[-1]):
            self.notes.append(f"Left out the remark in {self.place(len(frame))}.")
            frame = frame.iloc[:-1]
        return frame.loc[:, frame.notna().any() | ~frame.columns.str.fullmatch(r"column \d+")]

    def place(self, data_row: int) -> str:
        """Where a data row is, for messages."""
        if self.layout is None:
            return f"{self.name}, row {data_row:,}"
        return f"{self.name}, row {self.layout.line(data_row):,} (data row {data_row:,})"


def _is_footer(row: pd.Series) -> bool:
    """Whether a last row is a remark or a total: it starts like one, and is at least half empty."""
    filled = row.dropna()
    if not 0 < len(filled) <= max(len(row) / 2, 1):
        return False
    return bool(re.match(REMARK, filled.iloc[0]) or re.fullmatch(TOTAL, filled.iloc[0]))


def split_sheet(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The path and the sheet in `book.xlsx#Police`. The path of a file that exists is left whole."""
    path = Path(source).expanduser()
    found = re.fullmatch(r"(?i)(.+?\.(?:xls[xmb]?|ods))#(.+)", str(path))
    return (Path(found[1]), found[2]) if found and not path.exists() else (path, None)


@contextmanager
def open_rows(
    source: Source,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    name: str = "The data frame",
    holds_data: Callable[[Rows], bool] = lambda rows: True,
    bare_na_is_missing: bool = True,
) -> Iterator[Rows]:
    """Open any supported file or data frame as rows of text. Temporary copies go when the block ends.

    Parameters
    ----------
    source : path or DataFrame
        The data.
    sheet, encoding : str, optional
        As for `read`.
    name : str
        What messages call a data frame.
    holds_data : callable
        Without `sheet`, a workbook is opened at the first visible sheet that passes this test.
    bare_na_is_missing : bool
        Whether NA without quotes is an empty cell in a file that quotes its text, as R does.

    Returns
    -------
    Rows
        For use in a `with` block.

    Examples
    --------
    >>> with open_rows(pd.DataFrame({"Birth date": [pd.Timestamp("1980-03-25")]})) as rows:
    ...     rows.frame()[rows.find("birth_date")].tolist()
    ['1980-03-25']
    """
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(f"Give the path of a file or a pandas data frame; got a {type(source).__name__}.")
    with ExitStack() as cleanup, database() as connection:
        rows = Rows(name, connection, cleanup=cleanup)
        try:
            if isinstance(source, pd.DataFrame):
                _open_frame(rows, source)
            else:
                scratch = cleanup.enter_context(private_folder())
                _open_file(rows, Path(source).expanduser(), scratch, sheet, encoding)
            if rows.layout:
                _open_text(rows, rows.layout, bare_na_is_missing)
            rows.columns = [tidy(name) or f"column {i}" for i, name in enumerate(rows.columns, 1)]
            yield rows
        except (duckdb.InvalidInputException, duckdb.IOException, csv.Error) as error:
            raise InputError(_unreadable(rows.name, str(error))) from None


def _unreadable(name: str, message: str) -> str:
    """DuckDB's complaint without the record that it quotes."""
    if not (line := re.search(r"CSV Error on Line: (\d+)", message)):
        return f"{name} cannot be read: {message.splitlines()[0]} Save it again, as CSV."
    if widths := re.search(r"Expected Number of Columns: (\d+) Found: (\d+)", message):
        return (
            f"{name}, row {line[1]} has {widths[2]} cells, but the header has {widths[1]}. "
            'Put quotes around a value that contains the separator, such as "1,085".'
        )
    return f"{name}, row {line[1]} cannot be read. Look there for a quote that is not closed."


def _open_file(rows: Rows, path: Path, scratch: Path, sheet: str | None, encoding: str | None) -> None:
    rows.name = path.name
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Give the path of a data file.") from None
    if not path.is_file():
        raise InputError(f"{path} is a pipe or device, which can be read only once. Save the data to a file.")
    if not start:
        raise InputError(f"{path.name} is empty. It needs a row of column names, then the data.")
    if start.startswith(PACKED_STARTS):
        raise InputError(f"{path.name} is compressed, or one of R's own files. Unpack it, or save it as CSV.")
    if start in WORKBOOK_STARTS:
        _open_workbook(rows, path, scratch, sheet)
    elif sheet is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheet {sheet!r}. Leave --sheet out.")
    elif start == b"PAR1":
        relation = rows.connection.read_parquet(glob.escape(str(path.resolve())), hive_partitioning=False)
        rows.columns = relation.columns
        _as_text(relation).create_view("cells")
    elif path.suffix.lower() in STATISTICAL:
        _open_statistical(rows, path, scratch, encoding)
    else:
        rows.layout = find_layout(as_utf8(path, encoding, scratch, rows.notes))
    if not (rows.layout or rows.columns):
        raise InputError(
            f"{rows.name} has no row of column names. The data need one above them, with two or more "
            "names separated by commas, semicolons or tabs."
        )


def _open_text(rows: Rows, layout: Layout, bare_na_is_missing: bool) -> None:
    rows.columns = layout.header
    columns = ", ".join(f"c{i}: 'VARCHAR'" for i in range(len(layout.header)))
    nulls = ["", "NA"] if layout.quotes_text and bare_na_is_missing else [""]
    rows.connection.execute(
        f"""CREATE VIEW cells AS FROM read_csv(
            {literal(glob.escape(str(layout.path.resolve())))}, columns = {{{columns}}}, auto_detect = false,
            header = false, skip = {layout.skip}, delim = {literal(layout.separator)}, quote = '"',
            escape = '"', nullstr = {nulls}, allow_quoted_nulls = false, null_padding = true,
            parallel = {not layout.multiline}, compression = 'none', hive_partitioning = false)"""
    )


def _open_workbook(rows: Rows, path: Path, scratch: Path, sheet: str | None) -> None:
    """Copy the named sheet, or the first with a table, to a text file."""
    from python_calamine import CalamineError, CalamineWorkbook

    copy = scratch / "sheet.tsv"
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(str(sheet))]
        if not names:
            raise unknown_name("sheet", str(sheet), book.sheet_names)
        for name in names:
            with copy.open("w", encoding="utf-8", newline="") as target:
                grid = _sheet_rows(book.get_sheet_by_name(name))
                csv.writer(target, delimiter="\t").writerows([tidy(as_text(c)) for c in row] for row in grid)
            layout = find_layout(copy, "\t")
            if layout and (len(names) == 1 or sum(map(bool, layout.header)) > 1):
                rows.layout, rows.name = layout, f"{path.name}, sheet {name}"
                if others := [other for other in names if other != name]:
                    rows.notes.append(f"Read sheet {name}, not {some(others)}. Choose with --sheet.")
                return
    except CalamineError as error:
        raise InputError(
            f"{path.name} cannot be read as a workbook ({error}). Save it as xlsx or CSV."
        ) from None


def _sheet_rows(sheet: Any) -> list[list[Any]]:
    """The cells of a sheet. A cell that is merged downwards holds for each of its rows."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if left == right else ():
            row[left : left + 1] = rows[top][left : left + 1]
    return rows


def _open_statistical(rows: Rows, path: Path, scratch: Path, encoding: str | None) -> None:
    """Copy an SPSS, Stata or SAS file to Parquet, a part at a time."""
    import pyreadstat

    kind = STATISTICAL[path.suffix.lower()]
    reader = getattr(pyreadstat, f"read_{kind}")
    options: dict[str, Any] = {"encoding": encoding} if encoding else {}
    parts: list[str] = []
    try:
        _, about = reader(str(path), metadataonly=True, **options)
        formats = dict(about.value_labels)
        catalogs = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
        if kind == "sas7bdat" and (catalog := next(filter(Path.is_file, catalogs), None)):
            formats = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
        size = CHUNK_CELLS // max(len(about.column_names), 1)
        for part, _ in pyreadstat.read_file_in_chunks(reader, str(path), chunksize=size, **options):
            parts.append(str(scratch / f"{len(parts)}.parquet"))
            _frame_as_text(rows.connection, part).write_parquet(parts[-1])
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). Save it again, or give its --encoding."
        ) from None
    if not parts:
        raise InputError(f"{path.name} has no rows of data.")
    rows.columns = about.column_names
    for name, form in about.variable_to_label.items():
        rows.labels[name] = {as_text(code): label for code, label in formats.get(form, {}).items()}
    rows.connection.read_parquet([glob.escape(part) for part in parts]).create_view("cells")


def _open_frame(rows: Rows, frame: pd.DataFrame) -> None:
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    if frame.empty:
        raise InputError("The data frame is empty. It needs a column for each register, and rows of data.")
    rows.columns = [str(name) for name in frame.columns]
    for name, column in frame.select_dtypes("category").items():
        rows.labels[tidy(str(name))] = {text: text for text in map(as_text, column.cat.categories)}
    _frame_as_text(rows.connection, frame).create_view("cells")


def _frame_as_text(connection: duckdb.DuckDBPyConnection, frame: pd.DataFrame) -> duckdb.DuckDBPyRelation:
    columns = {}
    for i, (_, column) in enumerate(frame.reset_index(drop=True).items()):
        if column.dtype.kind in "biuf":
            columns[f"c{i}"] = column
        else:
            codes, values = column.factorize()
            texts = pd.Series([*map(as_text, values), None], dtype=object)
            columns[f"c{i}"] = pd.Series(texts.to_numpy()[codes], dtype=object)
    return _as_text(connection.from_df(pd.DataFrame(columns, copy=False)))


def _as_text(relation: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyRelation:
    """The SQL counterpart of `as_text`, for every column."""
    columns = []
    for i, kind in enumerate(map(str, relation.types)):
        text = f"#{i + 1}::VARCHAR"
        if kind == "BOOLEAN":
            text = f"#{i + 1}::TINYINT::VARCHAR"
        elif kind.startswith(("FLOAT", "DOUBLE", "DECIMAL", "TIMESTAMP")):
            text = rf"nullif(regexp_replace({text}, '(\.0+| 00:00:00)$', ''), 'nan')"
        columns.append(f"{text} AS c{i}")
    return relation.project(", ".join(columns))
