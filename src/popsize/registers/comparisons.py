"""How two values of a field are compared: Splink's comparison for what the field holds, and two more levels.

The extra levels are a slip of the keyboard, and a name that was entered in another name's field.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd

# Each level of a comparison has one of these grades, by which rare patterns of agreement are pooled.
MISSING, DIFFERENT, CLOSE, SAME = -1, 0, 1, 2
BRITISH_POSTCODE = r"[a-z]{1,2}\d[a-z\d]?\d[a-z]{2}"
SHORTEST_TELLING_CODE = 5  # among shorter codes and identifiers, many are near each other by chance


@dataclass(frozen=True)
class Field:
    """A field of the key, under the name that it has in SQL. Users' own names never reach SQL."""

    column: str
    kind: str  # "date", "name", "british postcode" or "code"
    length: float
    exchanged_with: str | None

    def typed(self) -> str:
        """SQL for the values in the form that Splink's comparison of this kind expects."""
        forms = {
            "date": f"try_strptime({self.column}::varchar, '%Y%m%d')",
            "british postcode": rf"regexp_replace({self.column}::varchar, '(...)$', ' \1')",
        }
        return forms.get(self.kind, "null")

    def levels(self) -> list[tuple[str, int]]:
        """The SQL condition and the grade of each level, from the best agreement to none."""
        import splink.comparison_library as library

        left, right, typed = f"{self.column}_l", f"{self.column}_r", f"{self.column}_typed"
        close, loose = [one_slip(left, right)], []
        if self.kind == "date":
            swapped = f"substr({right}, 1, 4) || substr({right}, 7, 2) || substr({right}, 5, 2)"
            close = [f"({close[0]}) or {left} = {swapped}"]
            _, *loose = _inexact(library.DateOfBirthComparison(typed, input_is_string=False))
        elif self.kind == "british postcode":
            sector, *loose = _inexact(library.PostcodeComparison(typed))
            close.append(sector)
        elif self.kind == "name":
            *alike, faintly_alike = _inexact(library.NameComparison(self.column))
            if self.exchanged_with:
                other = f"{self.exchanged_with}_r"
                alike.append(f"jaro_winkler_similarity({left}, {other}) >= 0.92")
            close, loose = close + alike, [faintly_alike]
        elif self.length >= SHORTEST_TELLING_CODE:
            loose = _inexact(library.LevenshteinAtThresholds(self.column, 2))
        return [
            (f"{left} = {right}", SAME),
            *((condition, CLOSE) for condition in close),
            *((condition, DIFFERENT) for condition in [*loose, "ELSE"]),
        ]


def describe_fields(keys: pd.DataFrame, dates: list[str]) -> list[Field]:
    """What each column of `keys` holds. A name may be exchanged with the name that shares most values."""
    sample = {name: keys[name].dropna().head(10_000).astype(str) for name in keys}
    kinds = {name: "date" if name in dates else _kind(values) for name, values in sample.items()}
    names, fields = [name for name in keys if kinds[name] == "name"], []
    for name, values in sample.items():
        shared = {other: len(set(values) & set(sample[other])) for other in names if other != name}
        can_swap = name in names and any(shared.values())
        partner = max(shared, key=shared.__getitem__) if can_swap else None
        fields.append(Field(name, kinds[name], values.str.len().mean(), partner))
    return fields


def near_identifiers(fields: list[Field]) -> str:
    """SQL for two identifiers of which one may be the other, mistyped.

    Twins are often numbered one after the other, so a difference in the last character alone counts
    only between keys that differ in nothing.
    """
    same_key = " and ".join(f"coalesce({field.column}_l = {field.column}_r, true)" for field in fields)
    same_start = "substr(pin_l, 1, length(pin_l) - 1) = substr(pin_r, 1, length(pin_r) - 1)"
    return (
        f"length(pin_l) >= {SHORTEST_TELLING_CODE} and ({one_slip('pin_l', 'pin_r')}) "
        f"and (({same_key}) or not ({same_start}))"
    )


def one_slip(left: str, right: str) -> str:
    """SQL for texts that differ by one character, or by two neighbours swapped."""
    # Damerau's distance is slow, and only needed where Levenshtein's counts a transposition as two.
    return (
        f"greatest(length({left}), length({right})) > 1 and case levenshtein({left}, {right}) "
        f"when 1 then true when 2 then damerau_levenshtein({left}, {right}) = 1 else false end"
    )


def _kind(values: pd.Series) -> str:
    if values.str.fullmatch(BRITISH_POSTCODE).mean() > 0.5:
        return "british postcode"
    return "name" if values.str.fullmatch(r"\D\D.*").mean() > 0.5 else "code"


def _inexact(comparison: Any) -> list[str]:
    """The conditions of a Splink comparison that lie between exact agreement and none."""
    _null, _exact, *between, _else = comparison.create_comparison_dict("duckdb")["comparison_levels"]
    return [level["sql_condition"] for level in between]
