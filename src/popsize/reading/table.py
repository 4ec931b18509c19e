"""From an open source to a `CaptureTable`, with a note on everything that was decided on the way."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import pandas as pd

from popsize.errors import InputError, some
from popsize.limits import MAX_REGISTERS
from popsize.reading import cautions, roles
from popsize.reading.cells import DECIMAL_MARKS, fold, tidy
from popsize.reading.counts import check_counts, check_spill, is_absent, read_counts, read_numeric
from popsize.reading.formats import open_rows
from popsize.reading.groups import Columns, Groups, tabulate, take_sample
from popsize.reading.layouts import standardise
from popsize.reading.levels import check_not_identifier, read_levels
from popsize.reading.roles import Options
from popsize.reading.rows import Rows, Source
from popsize.reading.totals import check_totals, find_totals
from popsize.tables import CaptureTable, check_layout

Names = Sequence[str] | str | None
Mentions = Callable[[list[str]], list[str]]


def read(
    source: Source,
    registers: Names = None,
    covariates: Names = None,
    count: str | None = None,
    *,
    numeric: Names = None,
    id: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Names = None,
    not_in: Names = None,
    _mentioned: Mentions | None = None,
) -> CaptureTable:
    """Read who is in which register, from a file or a data frame of counts or of people.

    The source may have a column of yes and no for each register, a column of histories such as 0101, a
    column of identifiers for each source, or a row for each person and source. It may also be a two-way
    or three-way table as papers print it. Lists of names may be given as text with commas.

    Parameters
    ----------
    source : path or DataFrame
        A CSV, TSV, Excel, ods, Parquet, SPSS, Stata, SAS or MARK file, or a data frame.
    registers : list of str, optional
        The columns of the registers, which are found if left out. For histories, names for their digits.
        A single name is the column that holds the histories, or the source of each row.
    covariates : list of str, optional
        The categorical columns to keep. No others are used.
    count : str, optional
        The column of counts, or "none" for one row a person. By default it is found by its name.
    numeric : list of str, optional
        Covariates to keep as numbers, in the table's `numbers`.
    id : str, optional
        The column that identifies the person, where there is a row for each person and source.
    sheet : str, optional
        The sheet of a workbook. By default it is the first visible one with registers.
    encoding : str, optional
        The encoding of a file that is not UTF-8, UTF-16 or cp1252.
    decimal : {".", ","}, optional
        The decimal mark, where the file does not settle what a number such as 1.085 means.
    missing : list of str, optional
        The texts that mean a missing covariate, in place of the usual NA, "unknown" and the like. With
        `[]`, only empty cells are missing.
    not_in : list of str, optional
        Further texts that mean "not in" in the column of a register, such as "N/A", or "blank".

    Returns
    -------
    CaptureTable
        The people, counted. Its `notes` say what was decided on the way.

    Raises
    ------
    InputError
        If the data are bad or ambiguous. The message gives the row, the column and the remedy.

    Examples
    --------
    >>> counts = pd.DataFrame({"GBA": [1, 1, 0], "HKS": [1, 0, 1], "n": [1085, 26254, 255]})
    >>> table = read(counts)
    >>> table.registers, table.observed
    (('GBA', 'HKS'), 27594.0)
    >>> table.notes
    ('Took GBA, HKS as the registers, and the counts from n.',)

    Capture histories, with names for their digits and a covariate that is not always known:

    >>> people = pd.DataFrame({"ch": ["11", "10", "01", "11"], "sex": ["f", "m", "unknown", "m"]})
    >>> read(people, registers=["lab", "clinic"], covariates=["sex"]).to_frame()
       lab  clinic  sex  count
    0    0       1  NaN    1.0
    1    1       0    m    1.0
    2    1       1    f    1.0
    3    1       1    m    1.0
    """
    # `estimate` passes `_mentioned`: given the columns, it returns those that the model names. They are
    # covariates unless they are registers, which is known only once the source is open.
    if decimal not in (None, *DECIMAL_MARKS):
        raise InputError(f"The decimal mark is '.' or ','; got {decimal!r}.")

    def options_for(rows: Rows) -> Options:
        return Options(
            registers=_names(registers, rows),
            covariates=_names(covariates, rows),
            numeric=_names(numeric, rows),
            count=None if count is None else str(count),
            id=None if id is None else str(id),
            decimal=decimal,
            missing=None if missing is None else _texts(missing),
            not_in=frozenset(map(fold, () if not_in is None else _texts(not_in))),
        )

    with open_rows(
        source,
        sheet=sheet,
        encoding=encoding,
        holds_data=lambda rows: _has_registers(rows, options_for(rows)),
        bare_na_is_missing=missing is None,
        may_be_cross_table=count is None,
    ) as rows:
        options, (sample, cases) = options_for(rows), take_sample(rows)
        if standard := standardise(rows, sample, options):
            options, (sample, cases) = standard, take_sample(rows)
        return _read(rows, sample, cases, options, _mentioned)


def column_names(source: Source, *, sheet: str | None = None, encoding: str | None = None) -> list[str]:
    """The names of a source's columns, without stray spaces.

    Parameters
    ----------
    source, sheet, encoding
        As for `read`.

    Returns
    -------
    list of str

    Examples
    --------
    >>> column_names(pd.DataFrame({" GBA ": [1], "HKS": [0]}))
    ['GBA', 'HKS']
    """
    with open_rows(source, sheet=sheet, encoding=encoding) as rows:
        return rows.columns


def _texts(values: object) -> tuple[str, ...]:
    if isinstance(values, str):
        return tuple(values.split(","))
    return tuple(map(str, values if isinstance(values, Iterable) else [values]))


def _names(names: Names, rows: Rows) -> tuple[str, ...]:
    if isinstance(names, str) and names in rows.columns:
        return (names,)
    return () if names is None else tuple(tidy(name) for name in _texts(names) if name.strip())


def _has_registers(rows: Rows, options: Options) -> bool:
    """Whether a sheet holds the data, rather than settings or a codebook."""
    sample, _ = take_sample(rows)
    if not all(map(rows.matches, options.covariates + options.numeric)):
        return False
    if standardise(rows, sample, options):
        return True
    if options.registers:
        return all(map(rows.matches, options.registers))
    return sample[roles.possible_registers(rows, sample, rows.columns, options.not_in)].any().sum() > 1


def _read(
    rows: Rows, sample: pd.DataFrame, cases: str, options: Options, mentions: Mentions | None
) -> CaptureTable:
    # Results go by the caller's spelling of a name, so that a script need not know the file's.
    spelling = {rows.find(name): name for name in (*options.covariates, *options.numeric, *options.registers)}
    in_model = mentions([spelling.get(name, name) for name in rows.columns]) if mentions else []
    mentioned = [name for name in dict.fromkeys(map(rows.find, in_model)) if name not in spelling]
    free = [name for name in rows.columns if name not in spelling]
    if linked := roles.linked_registers(rows):
        options = replace(options, count=options.count or "none")
        cautions.note_link_flags(rows)
    columns = _plan(rows, sample, options, linked, free, mentioned)

    groups = tabulate(rows, sample, cases, columns)
    if columns.count and not options.count:
        roles.check_count(groups, columns.count, columns.candidates + columns.others)
    groups, marks, people = _data_rows(groups, columns, options)
    if not (options.registers or linked):
        marks = marks[roles.choose_registers(groups, marks, people)]
    roles.check_marks(groups, marks, named=bool(options.registers))
    covariates = [name for name in dict.fromkeys(columns.covariates + mentioned) if name not in marks]

    unused = [name for name in free if name not in (columns.count, *marks, *covariates)]
    unused = [name for name in unused if not (linked and (name.endswith("_row") or name.startswith("link_")))]
    if columns.count:
        check_totals(groups, list(marks), columns.count, people, covariates + unused)
        check_spill(groups, columns.count, unused, named=bool(options.count))
        cautions.note_weights(groups, columns.count, people / groups.sizes)
    elif not options.count:
        roles.check_people(rows, sample, list(marks), unused, bool(columns.numeric))
    if not (columns.count or linked):
        cautions.note_repeats(rows, sample, unused)
    if not options.registers or (unused and not (columns.count and options.count)):
        unit = f"the counts from {columns.count}" if columns.count else "each row as one person"
        rows.notes.append(f"Took {', '.join(marks)} as the registers, and {unit}.")
    if unused := [name for name in unused if not name.startswith("column ") or sample[name].any(axis=None)]:
        rows.notes.append(f"Left out the columns that were not asked for: {some(unused, 10)}.")
    if not linked:
        cautions.note_periods(rows, sample, unused)

    seen = _in_a_register(groups, marks, people, columns.others)
    groups = groups.keep(seen)
    frame = _with_levels(groups, marks[seen], people[seen], covariates, options)
    for name in columns.numeric:
        frame[name] = read_numeric(groups, name, options)
    registers, covariates, numeric = (
        [spelling.get(name, name) for name in names] for names in (marks, covariates, columns.numeric)
    )
    frame.columns = [*registers, "count", *covariates, *numeric]
    table = CaptureTable.from_frame(frame, registers, covariates, numeric=numeric)
    return replace(table, notes=tuple(rows.notes))


def _plan(
    rows: Rows,
    sample: pd.DataFrame,
    options: Options,
    linked: list[str],
    free: list[str],
    mentioned: list[str],
) -> Columns:
    """Give the columns their roles, and refuse what the first rows already show to be past the limits."""
    count = _count_column(rows, sample, [name for name in free if name not in mentioned], options.count)
    allowed = [name for name in free if name in (linked or free) and name != count]
    possible = roles.possible_registers(rows, sample, allowed, options.not_in)
    if not (candidates := [*map(rows.find, options.registers)] or possible):
        raise roles.no_registers(rows)
    numeric = [*dict.fromkeys(map(rows.find, options.numeric))]
    covariates = [name for name in dict.fromkeys(map(rows.find, options.covariates)) if name not in numeric]
    covariates += [name for name in mentioned if name not in candidates]
    sizes = {name: sample[name].nunique() for name in covariates}
    for name, size in sizes.items():
        if count is None and size == len(sample):  # fewer may be areas, which later rows will repeat
            check_not_identifier(rows, name, sample[name], len(sample))
    if options.registers:
        check_layout(candidates, sizes | dict.fromkeys(numeric, 1))
    elif sample[candidates].any().sum() > MAX_REGISTERS:
        raise InputError(
            f"{rows.name} has {len(candidates)} columns that could be registers, and the limit is "
            f"{MAX_REGISTERS}. Name the registers with --registers."
        )
    others = [name for name in possible if name not in candidates + covariates]
    return Columns(candidates, others, covariates, numeric, count)


def _count_column(rows: Rows, sample: pd.DataFrame, free: list[str], option: str | None) -> str | None:
    if not option:
        return roles.find_count(rows, sample, free)
    if fold(option) == "none" and option not in rows.columns:
        return None
    if (count := rows.find(option)) not in free:
        raise InputError(f"{count!r} is named as the count and as a register or covariate. Choose one.")
    return count


def _data_rows(groups: Groups, columns: Columns, options: Options) -> tuple[Groups, pd.DataFrame, pd.Series]:
    """The groups that are data rather than remarks, totals or units, with their marks and their people."""
    candidates, count = columns.candidates, columns.count
    people = read_counts(groups, count, options.decimal) if count else groups.sizes.astype(float)
    marks = roles.read_marks(groups, candidates, options.not_in)
    footnotes = (groups.kind == "footnote") & ~(marks == 1).any(axis=1) & ~(bool(count) & (people > 0))
    usable = marks.loc[:, marks[groups.kind != "total"].notna().mean() > 0.5]
    totals = find_totals(groups, usable, people, count is not None)
    for left_out, what in ((footnotes, "of remarks"), (totals, "of totals")):
        if size := groups.sizes[left_out].sum():
            groups.rows.notes.append(f"Left out {size:,} {'row' if size == 1 else 'rows'} {what}.")
    if not (is_data := ~footnotes & ~totals).all():
        groups, people = groups.keep(is_data), people[is_data]
        marks = roles.read_marks(groups, candidates, options.not_in)
    if not count:
        return groups, marks, people
    missed_cell = ~(marks == 1).any(axis=1) & is_absent(groups.cells[count])
    people = people.mask(missed_cell, 0)
    check_counts(groups, count, people)
    units = missed_cell & groups.cells[candidates].apply(is_absent).all(axis=1)
    return groups.keep(~units), marks[~units], people[~units]


def _in_a_register(groups: Groups, marks: pd.DataFrame, people: pd.Series, others: list[str]) -> pd.Series:
    """Which groups are in a chosen register. The rest must be empty, or in one that was not chosen."""
    seen, names = marks.any(axis=1), ", ".join(marks)
    if (faulty := ~seen & (people > 0) & (groups.kind != "elsewhere")).any():
        raise groups.error(
            faulty,
            None,
            f"this row is in no register ({names}), and such rows hold {people[faulty].sum():,.0f} people. "
            "They are the number to be estimated: delete those rows, or add the register that holds them "
            "to --registers.",
        )
    if left_out := people[~seen].sum():
        groups.rows.notes.append(
            f"Left out {left_out:,.0f} people who are in none of {names}, only in {some(others, 10, ' or ')}."
        )
    if blank := [name for name in marks if is_absent(groups.cells[name]).any()]:
        groups.rows.notes.append(f"In {', '.join(blank)}, a cell without a mark means not in the register.")
    return seen


def _with_levels(
    groups: Groups, marks: pd.DataFrame, people: pd.Series, covariates: list[str], options: Options
) -> pd.DataFrame:
    """The registers, `count` and the covariates, without the levels that hold nobody."""
    if not people.any():
        raise InputError(f"{groups.rows.name} holds no people: every count is zero.")
    check_layout(list(marks), dict.fromkeys(covariates, 1))
    frame = marks.assign(count=people)
    for name in covariates:
        frame[name] = read_levels(groups, name, marks, people, options.missing)
    for name in covariates:
        sizes = frame.groupby(name, observed=True)["count"].sum()
        if empty := list(sizes.index[sizes == 0]):
            groups.rows.notes.append(f"Left out the levels of {name} that hold nobody: {some(empty)}.")
            frame = frame[~frame[name].isin(empty)]
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame
