"""Two-way and three-way tables as papers print them, unfolded to a row for each cell.

Such a table has lines of labels above its numbers and to their left. A line is a register if its labels
say in and out, such as "In A" and "Not in A", or Yes and No under a heading.
"""

import re
from itertools import accumulate, product
from string import ascii_uppercase
from typing import NamedTuple

from popsize.reading.cells import TOTAL, fold, is_number, membership, tidy

Grid = list[list[str]]

OUT = "not|no|non|niet|nee|nicht|nein|absent|missed|missing|out|outside|without|false|un(listed|marked|seen)"
IN = (
    "in|on|by|from|of|the|with|yes|ja|wel|true|present|found|captured|caught|listed|registered|recorded"
    "|reported|included|identified|observed|seen|detected|marked"
)
MOST_COLUMNS = 100
MOST_LINES = 12  # of titles and labels above the numbers, or of labels beside them


class Line(NamedTuple):
    """A label for each row of numbers, or for each column, and the texts that may be their heading."""

    labels: list[str]
    headings: list[str]


def unfold(grid: Grid, notes: list[str]) -> Grid | None:
    """A header and a row for each cell, or None if the grid is no such table."""
    width = max(map(len, grid), default=0)
    grid = [row + [""] * (width - len(row)) for row in grid if any(row)]
    numbers = (
        set(filter(is_number, {cell for row in grid for cell in row})) if width <= MOST_COLUMNS else set()
    )
    for top, left in product(range(1, min(len(grid), MOST_LINES)), range(1, min(width - 1, MOST_LINES))):
        # A row of data is no row of labels, so nothing in the corner is a number.
        if numbers.isdisjoint(grid[top - 1][:left]) and (table := _unfold_at(grid, numbers, top, left)):
            notes.append(f"Read a cross table of {', '.join(table[0][:-1])}, without any totals.")
            return table
    return None


def _unfold_at(grid: Grid, numbers: set[str], top: int, left: int) -> Grid | None:
    """The table whose first number is in this row and column."""
    rows = [i for i in range(top, len(grid)) if numbers.intersection(grid[i][left:])]
    columns = [j for j in range(left, len(grid[0])) if any(grid[i][j] in numbers for i in rows)]
    above = [Line(_spread([row[j] for j in columns]), row[left - 1 :: -1]) for row in grid[:top]]
    columns, across = _axis(columns, above)
    if not across or rows[0] != top:
        return None
    # Panels, one under the other, each follow a row with nothing but their label.
    panels = _spread(["".join(row) if sum(map(bool, row)) == 1 else "" for row in grid])
    corner = [
        row for row in grid[max(top - len(across) - 1, 0) : top] if any(row[left:]) or row is grid[top - 1]
    ]
    beside = [
        Line(_spread([grid[i][j] for i in rows]), [row[j] for row in corner[::-1]]) for j in range(left)
    ]
    rows, down = _axis(rows, [Line([panels[i] for i in rows], []), *beside])
    if not down:
        return None
    table = [[*_names(down, across), "count"]]
    for (i, row), (j, column) in product(enumerate(rows), enumerate(columns)):
        cell = [_value(line, i) for line in down] + [_value(line, j) for line in across]
        is_missed = "1" not in cell and grid[row][column] not in numbers
        table.append([*cell, "" if is_missed else grid[row][column]])
    return table


def _axis(places: list[int], lines: list[Line]) -> tuple[list[int], list[Line]]:
    """The rows or columns that are no totals, and the lines nearest the numbers that tell them apart.

    There are no such lines unless one is a register. A line with a single label heads the next.
    """
    varied = [line.labels for line in lines if len(set(line.labels)) > 1]
    kept = [k for k in range(len(places)) if not any(re.fullmatch(TOTAL, labels[k]) for labels in varied)]
    found: list[Line] = []
    for at in reversed(range(len(lines))):
        labels = [lines[at].labels[k] for k in kept]
        if len(set(labels)) < 2 or "" in labels:
            continue
        if not _is_register(labels) and len(set(labels)) == len(labels):
            break  # a covariate would have each of its levels more than once
        outer = {lines[at - 1].labels[k] for k in kept} - {""} if at and lines[at - 1].headings else set()
        found.insert(
            0, Line(labels, [*outer, *lines[at].headings] if len(outer) == 1 else lines[at].headings)
        )
        are_apart = len(set(zip(*(line.labels for line in found), strict=True))) == len(kept)
        if are_apart and any(_is_register(line.labels) for line in found):
            return [places[k] for k in kept], found
    return [], []


def _names(down: list[Line], across: list[Line]) -> list[str]:
    """The name of each line: from its labels, from a heading (A and B may share "A / B"), or a letter."""
    names: list[str] = []
    for line in [*down, *across]:
        in_labels = _side(line.labels[0])[0] if _is_register(line.labels) else ""
        headings = [part.strip() for text in line.headings for part in re.split(r"[\\/]", text)]
        names.append(
            next(name for name in [in_labels, *headings, *ascii_uppercase] if name and name not in names)
        )
    return names


def _value(line: Line, at: int) -> str:
    return _side(line.labels[at])[1] if _is_register(line.labels) else line.labels[at]


def _is_register(labels: list[str]) -> bool:
    """Whether these labels say in and out of one register."""
    names, marks = zip(*map(_side, labels), strict=True)
    return len(set(map(fold, names))) == 1 and len(set(marks)) == 2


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
