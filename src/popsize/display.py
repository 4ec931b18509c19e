"""Results, text and data frames as Markdown, which JupyterLab and the book both show.

Nothing that came from data is markup.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

Formats = str | Mapping[Any, str] | None
_LOOKS_NUMERIC = re.compile(r"[-−+–(]?[\d.,]*\s?[%)]?")
_MOST_ROWS = 16


def markdown(title: str, *parts: str | pd.DataFrame, formats: Formats = None) -> str:
    """What a result's `_repr_markdown_` returns: a bold title, then small tables and sentences.

    Parameters
    ----------
    title
        Plain text.
    *parts
        Each is a paragraph of plain text, or a data frame. The index is not shown, nor rows past the 16th.
    formats
        A format spec for all numbers, or one for each column that should not have the default.

    Returns
    -------
    str
        Markdown.

    Examples
    --------
    >>> import pandas as pd
    >>> print(markdown("Links", pd.DataFrame({"kind": ["exact"], "pairs": [1200]})))
    **Links**
    <BLANKLINE>
    | kind | pairs |
    | :-- | --: |
    | exact | 1,200 |
    """
    blocks = [f"**{text(title)}**"]
    for part in parts:
        if isinstance(part, str):
            blocks.append(text(part))
            continue
        blocks.append(table(part.head(_MOST_ROWS), formats))
        if len(part) > _MOST_ROWS:
            blocks.append(f"The first {_MOST_ROWS} of {len(part):,} rows.")
    return "\n\n".join(blocks)


def text(value: object) -> str:
    """Markdown that shows a value as it stands, on one line: no HTML, emphasis, maths or shortcode."""
    line = re.sub(r"[\s\x00-\x1f\x7f]+", " ", str(value)).strip()
    return re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", line)


def table(frame: pd.DataFrame, formats: Formats = None) -> str:
    """A pipe table with its numbers formatted and aligned to the right."""
    columns = []
    for name, column in frame.items():
        spec = formats if formats is None or isinstance(formats, str) else formats.get(name)
        cells = [None if gone else cell for cell, gone in zip(column.tolist(), column.isna(), strict=True)]
        spec = spec or _sensible_format([cell for cell in cells if _is_number(cell)])
        numeric = all(_is_number(cell) or _LOOKS_NUMERIC.fullmatch(str(cell or "")) for cell in cells)
        heading = " ".join(map(str, name)) if isinstance(name, tuple) else name
        columns.append([text(heading), "--:" if numeric else ":--", *(_cell(cell, spec) for cell in cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))


def _is_number(cell: object) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def _sensible_format(numbers: list[Any]) -> str:
    """One number of decimals for a column: about three digits of its largest number."""
    finite = [abs(number) for number in numbers if math.isfinite(number)]
    if all(number == round(number) for number in finite):
        return ",.0f"
    return f",.{min(6, max(0, 2 - math.floor(math.log10(max(finite)))))}f"


def _cell(cell: Any, spec: str) -> str:
    if cell is None:
        return "–"
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if not _is_number(cell):
        return text(cell)
    if math.isinf(cell):
        return "∞" if cell > 0 else "−∞"
    shown = format(round(cell) if spec.endswith("d") else cell, spec)
    return shown.replace("-", "−" if re.search("[1-9]", shown) else "")
