"""Two-way and three-way tables as papers print them, unfolded to a row for each cell.

Such a table has lines of labels above its numbers and to their left. A line is a register if its labels
say in and out, such as "In A" and "Not in A", or Yes and No under a heading.
"""

import csv
import re
from dataclasses import dataclass
from itertools import accumulate, product
from string import ascii_uppercase

import pandas as pd

from popsize.reading.cells import TOTAL, fold, is_number, membership, tidy

Grid = list[list[str]]

OUT = "not|no|non|niet|nee|nicht|nein|absent|missed|missing|out|outside|without|false|unlisted|unregistered"
IN = (
    "in|on|by|from|of|the|with|yes|ja|wel|true|present|found|captured|caught|listed|registered|recorded"
    "|reported|included|identified|observed|seen|detected"
)
MOST_LINES = 12  # of titles and labels above the numbers, or of labels beside them


@dataclass
class Line:
    """A line of labels: one for each row of numbers, or each column, and the heading that may name it."""

    labels: list[str]
    heading: str


def as_printed(frame: pd.DataFrame) -> Grid:
    """The cells of a data frame, such as that of `pandas.crosstab`, with its labels."""
    if frame.columns.nlevels == 1 and frame.columns.name:
        frame = frame.set_axis(pd.MultiIndex.from_arrays([frame.columns]), axis=1)
    labelled = any(frame.index.names) or not isinstance(frame.index, pd.RangeIndex)
    lines = frame.to_csv(index=labelled).splitlines(keepends=True)
    return [[tidy(re.sub(r"^Unnamed: \d+$", "", cell)) for cell in row] for row in csv.reader(lines)]


def unfold(grid: Grid, notes: list[str]) -> Grid | None:
    """A header and a row for each cell, or None if the grid is no such table."""
    width = max(map(len, grid), default=0)
    grid = [row + [""] * (width - len(row)) for row in grid if any(row)]
    for top, left in product(range(1, min(len(grid), MOST_LINES)), range(1, min(width - 1, MOST_LINES))):
        # A row of data is no row of labels, so nothing in the corner is a number.
        if not any(map(is_number, grid[top - 1][:left])) and (table := _unfold_at(grid, top, left)):
            notes.append(f"Read a cross table of {', '.join(table[0][:-1])}, without any totals.")
            return table
    return None


def _unfold_at(grid: Grid, top: int, left: int) -> Grid | None:
    """The table whose first number is in this row and column."""
    above = [_spread(row[left:]) for row in grid[:top]]
    if not any(_sides([label for label in labels if not _is_total(label)]) for labels in above):
        return None
    body = [i for i in range(top, len(grid)) if any(map(is_number, grid[i][left:]))]
    if body[:1] != [top]:
        return None
    # Panels, one under the other, each follow a row with nothing but their label.
    panels = _spread(["".join(row) if sum(map(bool, row)) == 1 else "" for row in grid])
    beside = [[panels[i] for i in body], *(_spread([grid[i][j] for i in body]) for j in range(left))]
    corner = [["", *row[:left]] for row in grid[:top]]
    rows = [at for at, labels in enumerate(zip(*beside[1:], strict=True)) if not any(map(_is_total, labels))]
    rows = [at for at in rows if not _is_total(beside[0][at])]
    first_line = next(i for i, labels in enumerate(above) if _sides([x for x in labels if not _is_total(x)]))
    columns = [
        at
        for at, labels in enumerate(zip(*above[max(first_line - 1, 0) :], strict=True))
        if not any(map(_is_total, labels)) and any(is_number(grid[i][left + at]) for i in body)
    ]
    down = _lines(beside, rows, [list(cells[first_line:]) for cells in zip(*corner, strict=True)], part=0)
    taken = {line.heading for line in down}
    across = _lines(above, columns, corner, part=-1, taken=taken)
    if not (any(_sides(line.labels) for line in down) and any(_sides(line.labels) for line in across)):
        return None
    names, values = _variables([*down, *across])
    registers = [bool(_sides(line.labels)) for line in (*down, *across)]
    table = [[*names, "count"]]
    for (i, row), (j, column) in product(enumerate(rows), enumerate(columns)):
        cell = [line[i] for line in values[: len(down)]] + [line[j] for line in values[len(down) :]]
        count = grid[body[row]][left + column]
        is_missed = all(value == "0" for value, register in zip(cell, registers, strict=True) if register)
        table.append([*cell, "" if is_missed and not is_number(count) else count])
    return table


def _lines(
    labels: Grid, kept: list[int], corner: Grid, part: int, taken: frozenset[str] | set[str] = frozenset()
) -> list[Line]:
    """The lines nearest the numbers that together tell the kept rows or columns apart; none if none do.

    A heading is a single label in the line further out, or else stands in the corner, perhaps as "A / B".
    """
    labels = [[line[at] for at in kept] for line in labels]
    lines: list[Line] = []
    for at in reversed(range(len(labels))):
        if len(set(labels[at])) < 2 or "" in labels[at]:
            continue
        if not _sides(labels[at]) and len(set(labels[at])) == len(kept):
            return []  # a covariate has each of its levels more than once
        outer = set(labels[at - 1]) - {""} if at > 1 + part else set()
        headings = [re.split(r" ?[\\/] ?", cell)[part] for cell in reversed(corner[at]) if cell]
        headings = [
            *(outer if len(outer) == 1 else ()),
            *(name for name in headings if name not in taken),
            "",
        ]
        lines.insert(0, Line(labels[at], headings[0]))
        if len(set(zip(*(line.labels for line in lines), strict=True))) == len(kept):
            return lines
    return []


def _variables(lines: list[Line]) -> tuple[list[str], Grid]:
    """The name of each line, and its labels, which for a register become 1 and 0."""
    names: list[str] = []
    values = []
    for line in lines:
        name, marks = _sides(line.labels) or ("", line.labels)
        names.append(name or line.heading or ("" if marks is not line.labels else "group"))
        values.append(marks)
    letters = (letter for letter in ascii_uppercase if letter not in names)
    return [name if name and names.count(name) == 1 else next(letters) for name in names], values


def _sides(labels: list[str]) -> tuple[str, list[str]] | None:
    """The register that these labels name, if any, and 1 or 0 for each. None unless they say in and out."""
    sides = [_side(label) for label in labels if label]
    if len({fold(name) for name, _ in sides}) != 1 or len({mark for _, mark in sides}) != 2:
        return None
    return sides[0][0], [mark for _, mark in sides]


def _side(label: str) -> tuple[str, str]:
    """The register in a label such as "Not in A", "A = 0" or "A-", and 1 for in or 0 for out."""
    name, answer = re.split(r" ?[=:] ?(?!.*[=:])", label) if re.search("[=:]", label) else ("", label)
    if (mark := membership(answer)) is not None:
        return name, str(mark)
    is_out = re.search(rf"(?i)(?<![^\W_])({OUT})(?![^\W_])|[-−–]$", label)
    name = re.sub(rf"(?i)(?<![^\W_])({OUT}|{IN})(?![^\W_])", "", label)
    return tidy(name).strip(" _:=,()+-−–"), "0" if is_out else "1"


def _spread(labels: list[str]) -> list[str]:
    """A label holds until the next one."""
    return list(accumulate(labels, lambda last, label: label or last, initial=""))[1:]


def _is_total(label: str) -> bool:
    return bool(re.fullmatch(TOTAL, label))
