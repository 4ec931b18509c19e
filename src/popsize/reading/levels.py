"""The levels of a covariate: one spelling for each, and which texts mean that it is missing."""

import re
from collections.abc import Sequence

import pandas as pd

from popsize.errors import InputError, some
from popsize.reading.cells import ABSENT, fold, is_number, membership, tidy
from popsize.reading.groups import Groups
from popsize.reading.rows import Rows

PLACE_WORDS = r"regio|countr|continent|land|nation|state|provin|area|zone|district|origin|code"
PLACES = r"[A-Z]{2,5}|(?i:europ[ae]|asia|africa|oceania)"


def check_not_identifier(rows: Rows, name: str, levels: int, people: float) -> None:
    if levels > max(people / 2, 10) or levels == people > 4:
        raise InputError(
            f"{rows.name}: covariate {name!r} has {levels:,} different values for {people:,.0f} people "
            "checked, like an identifier. Leave it out, or group its values into a few levels."
        )


def read_levels(
    groups: Groups, name: str, marks: pd.DataFrame, people: pd.Series, missing: Sequence[str] | None
) -> pd.Series:
    """The level of each group, or NaN. Spellings that differ in case, spaces or a final stop are one."""
    notes, labels = groups.rows.notes, groups.rows.labels.get(name, {})
    raw = groups.cells[name]
    texts = raw.map({text: _plain(labels.get(text, text)) for text in raw.unique()})
    spellings = groups.sizes.groupby(texts).sum().sort_values(ascending=False, kind="stable").index
    if missing is None:
        absent = {text for text in spellings if fold(text) in ABSENT and fold(text) != "na"}
        if "NA" in spellings and _na_is_missing(groups, name, texts, marks):
            absent.add("NA")
        elif "NA" in spellings:
            notes.append(f"NA was read as a level of {name}. If it means missing, give --missing NA.")
        if words := sorted(absent - {""}):
            notes.append(f"In {name}, read {some(words)} as missing. To keep a level, give --missing ''.")
    else:
        words = [fold(text) for text in missing]
        absent = {"", *texts[raw.map(fold).isin(words)], *(text for text in spellings if fold(text) in words)}
    usual: dict[str, str] = {}
    level = {t: usual.setdefault(fold(t).removesuffix("."), t) for t in spellings if t not in absent}
    if merged := [f"{text!r} as {to!r}" for text, to in level.items() if text != to]:
        notes.append(f"In {name}, read {some(merged)}.")
    column = texts.map(level)
    check_not_identifier(groups.rows, name, column[people > 0].nunique(), people.sum())
    if unknown := people[column.isna()].sum():
        notes.append(f"{name} is missing for {unknown:,.0f} people.")
    order = dict.fromkeys(level[text] for text in map(_plain, labels.values()) if text in level)
    return column.astype(pd.CategoricalDtype(list(order))) if order and len(order) == len(usual) else column


def _plain(text: str) -> str:
    """A level as it would come from a file with types: 1.0 and TRUE are 1."""
    text = re.sub(r"^(-?[0-9]+)\.0$", r"\1", tidy(text))
    return {"true": "1", "false": "0"}.get(text.casefold(), text)


def _na_is_missing(groups: Groups, name: str, texts: pd.Series, marks: pd.DataFrame) -> bool:
    """R writes NA for a missing value, but NA is also North America and Namibia."""
    others = set(texts) - {"NA", ""}
    if all(is_number(text) or (len(text) > 1 and membership(text) is not None) for text in others - {"NO"}):
        return others != {"NO"}
    layout = groups.rows.layout
    if layout is None or layout.quotes_text or (texts == "").any():
        return False  # the source has another way to say missing
    if not (re.search(PLACE_WORDS, fold(name)) or all(re.fullmatch(PLACES, text) for text in others)):
        return True
    if (texts == "NA").groupby([marks[register] for register in marks]).any().all():
        return False  # like any place, it occurs with every capture history
    raise groups.error(
        texts == "NA",
        name,
        "this may be a missing value or a level. Give --missing NA if it is missing, or --missing '' if "
        "only empty cells are.",
    )
