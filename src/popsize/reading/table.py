"""From an open source to a `CaptureTable`, with a note on everything that was decided on the way."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import pandas as pd

from popsize.errors import InputError, some
from popsize.limits import MAX_REGISTERS
from popsize.reading import roles
from popsize.reading.cells import DECIMAL_MARKS, fold, tidy
from popsize.reading.counts import check_counts, check_spill, is_absent, read_counts
from popsize.reading.groups import Groups, tabulate, take_sample
from popsize.reading.levels import check_not_identifier, read_levels
from popsize.reading.rows import Rows, Source, open_rows
from popsize.reading.totals import check_margins, find_totals
from popsize.tables import CaptureTable, check_layout

Names = Sequence[str] | str | None


def read(
    source: Source,
    registers: Names = None,
    covariates: Names = None,
    count: str | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Names = None,
) -> CaptureTable:
    """Read counts, or one row a person, from a file or a data frame. See `.notes` for what was decided.

    Args:
        source: a data frame, or a CSV, TSV, xlsx, xls, ods, Parquet, SPSS, Stata or SAS file.
        registers: the columns that say who is in which register. Found if left out.
        covariates: the categorical columns to keep. No others are used.
        count: the column of counts, or "none" for one row a person. Found by its name if left out.
        sheet: the sheet of a workbook; by default the first with a table.
        encoding: the encoding of a file that is not UTF-8, UTF-16 or cp1252.
        decimal: "." or ",", where the file does not settle what a count such as 1.085 means.
        missing: the texts that mean a missing covariate, besides an empty cell; `[]` for none.

    Lists of names may also be given as text with commas. Raises `InputError` for bad or ambiguous data.
    """
    if decimal not in (None, *DECIMAL_MARKS):
        raise InputError(f"The decimal mark is '.' or ','; got {decimal!r}.")
    count = None if count is None else str(count)  # a data frame's columns may be numbered
    words = None if missing is None else missing.split(",") if isinstance(missing, str) else _texts(missing)
    with open_rows(source, sheet=sheet, encoding=encoding, bare_na_is_missing=words is None) as rows:
        asked = [_listed(names, rows.columns) for names in (registers, covariates)]
        named, kept = ([rows.find(name) for name in names] for names in asked)
        table = _read(rows, named, kept, count, decimal, words)
    # Results go by the caller's spelling of a name, so that a script need not know the file's.
    levels = dict(zip(asked[1], table.levels.values(), strict=True))
    return replace(table, registers=tuple(asked[0]) or table.registers, levels=levels)


def column_names(source: Source, *, sheet: str | None = None, encoding: str | None = None) -> list[str]:
    """The names of a source's columns, without stray spaces."""
    with open_rows(source, sheet=sheet, encoding=encoding) as rows:
        return rows.columns


def _listed(names: Names, columns: list[str]) -> list[str]:
    if isinstance(names, str):
        names = [names] if names in columns else [name for name in names.split(",") if name.strip()]
    return [] if names is None else [tidy(name) for name in _texts(names)]


def _texts(values: object) -> list[str]:
    return [str(value) for value in (values if isinstance(values, Iterable) else [values])]


def _read(
    rows: Rows,
    named: list[str],
    covariates: list[str],
    count_option: str | None,
    decimal: str | None,
    missing: Sequence[str] | None,
) -> CaptureTable:
    sample, cases = take_sample(rows)
    free = [name for name in rows.columns if name not in named + covariates]
    if linked := roles.linked_registers(rows):
        count_option = count_option or "none"
        roles.note_link_flags(rows)
    count = _count_column(rows, sample, free, count_option)
    possible = roles.possible_registers(
        rows, sample, [c for c in free if c in (linked or free) and c != count]
    )
    candidates, others = (named, possible) if named else (possible, [])
    _check_before_scan(rows, sample, named, candidates, covariates, count)

    groups = tabulate(rows, cases, sample[candidates], covariates, count, others)
    if count and not count_option:
        roles.check_count(groups, count)
    people = read_counts(groups, count, decimal, sample) if count else groups.sizes.astype(float)
    groups = _data_rows(groups, candidates, people, count)
    marks, people = roles.read_marks(groups, candidates), people[groups.cells.index]
    if count:
        missed_cell = ~(marks == 1).any(axis=1) & is_absent(groups.cells[count])
        people = people.mask(missed_cell, 0)
        check_counts(groups, count, people)
        units = missed_cell & groups.cells[candidates].apply(is_absent).all(axis=1)
        groups, marks, people = groups.keep(~units), marks[~units], people[~units]
    registers = named or (candidates if linked else None) or roles.choose_registers(groups, marks, people)
    marks = marks[registers]
    roles.check_marks(groups, marks)

    unused = [name for name in free if name != count and name not in registers]
    unused = [name for name in unused if not (linked and (name.endswith("_row") or name.startswith("link_")))]
    if count:
        check_spill(groups, count, sample, unused, named=bool(count_option))
    if count and groups.cells[count].nunique() > 1:
        for name in [*covariates, *unused]:
            if rows.columns.count(name) == 1 and sample[name].nunique() <= len(sample) / 2:
                check_margins(groups, registers, count, people, name)
    if not count and not count_option:
        roles.check_people(rows, sample, registers, unused)
    if not count and not linked:
        roles.note_repeats(rows, sample, unused)
    if not named or (unused and not (count and count_option)):
        unit = f"the counts from {count}" if count else "each row as one person"
        rows.notes.append(f"Took {', '.join(registers)} as the registers, and {unit}.")
    if unused := [name for name in unused if not name.startswith("column ") or sample[name].any(axis=None)]:
        rows.notes.append(f"Left out the columns that were not asked for: {some(unused, 10)}.")
    seen = _in_a_register(groups, marks, people, others)
    return _table(groups.keep(seen), marks[seen], people[seen], covariates, missing)


def _count_column(rows: Rows, sample: pd.DataFrame, free: list[str], option: str | None) -> str | None:
    if not option:
        return roles.find_count(rows, sample, free)
    if fold(str(option)) == "none" and option not in rows.columns:
        return None
    if (count := rows.find(option)) not in free:
        raise InputError(f"{count!r} is named as the count and as a register or covariate. Choose one.")
    return count


def _check_before_scan(
    rows: Rows,
    sample: pd.DataFrame,
    named: list[str],
    candidates: list[str],
    covariates: list[str],
    count: str | None,
) -> None:
    """Refuse what the first rows already show to be past the limits."""
    if not candidates:
        raise roles.no_registers(rows)
    if not named and sample[candidates].any().sum() > MAX_REGISTERS:
        raise InputError(
            f"{rows.name} has {len(candidates)} columns that could be registers, and the limit is "
            f"{MAX_REGISTERS}. Name the registers with --registers."
        )
    sizes = {name: sample[name].nunique() for name in covariates}
    for name, size in sizes.items():
        if count is None:
            check_not_identifier(rows, name, size, len(sample))
    if named:
        check_layout(named, sizes)
    if len(sizes) < len(covariates):
        raise InputError(f"A covariate is named more than once in {', '.join(covariates)}. Name each once.")


def _data_rows(groups: Groups, candidates: list[str], people: pd.Series, count: str | None) -> Groups:
    """The groups without footnotes and totals."""
    marks = roles.read_marks(groups, candidates)
    footnotes = (groups.kind == "footnote") & ~(marks == 1).any(axis=1) & ~(bool(count) & (people > 0))
    usable = marks.loc[:, marks[groups.kind != "total"].notna().mean() > 0.5]
    totals = find_totals(groups, usable, people, count is not None)
    for left_out, what in ((footnotes, "of remarks"), (totals, "of totals")):
        if size := groups.sizes[left_out].sum():
            groups.rows.notes.append(f"Left out {size:,} {'row' if size == 1 else 'rows'} {what}.")
    return groups.keep(~footnotes & ~totals)


def _in_a_register(groups: Groups, marks: pd.DataFrame, people: pd.Series, others: list[str]) -> pd.Series:
    """Which groups are in a chosen register. The rest must be empty, or in one that was not chosen."""
    seen, names = marks.any(axis=1), ", ".join(marks)
    if (faulty := ~seen & (people > 0) & (groups.kind != "elsewhere")).any():
        raise groups.error(
            faulty,
            None,
            f"this row is in no register ({names}), and such rows hold {people[faulty].sum():,.0f} people. "
            "They are the number to be estimated: delete those rows, or add the register that holds them.",
        )
    if left_out := people[~seen].sum():
        groups.rows.notes.append(
            f"Left out {left_out:,.0f} people who are in none of {names}, only in {some(others, 10, ' or ')}."
        )
    if blank := [name for name in marks if is_absent(groups.cells[name]).any()]:
        groups.rows.notes.append(f"In {', '.join(blank)}, a cell without a mark means not in the register.")
    return seen


def _table(
    groups: Groups,
    marks: pd.DataFrame,
    people: pd.Series,
    covariates: list[str],
    missing: Sequence[str] | None,
) -> CaptureTable:
    if not people.any():
        raise InputError(f"{groups.rows.name} holds no people: every count is zero.")
    check_layout(list(marks), dict.fromkeys(covariates, 1))
    frame = marks.assign(count=people)
    for name in covariates:
        frame[name] = read_levels(groups, name, marks, people, missing)
    for name in covariates:
        sizes = frame.groupby(name, observed=True)["count"].sum()
        if empty := list(sizes.index[sizes == 0]):
            groups.rows.notes.append(f"Left out the levels of {name} that hold nobody: {some(empty)}.")
            frame = frame[~frame[name].isin(empty)]
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    table = CaptureTable.from_frame(frame, list(marks), covariates)
    return replace(table, notes=tuple(groups.rows.notes))
