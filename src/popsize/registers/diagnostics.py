"""Signs that extracts were linked on columns that are not fit for it."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from popsize.registers.candidates import NO_IDENTIFIER, Compared, look_up, patterns
from popsize.registers.comparisons import CLOSE
from popsize.registers.exact import chance_of_agreement
from popsize.registers.stacking import Stack


def column_warnings(stack: Stack, keys: pd.DataFrame) -> Iterator[str]:
    """Warnings about the identifier and the key. `keys` has the key's values as numbers."""
    identifiers = pd.Series(stack.identifier.dropna().unique(), dtype=str)
    if (padded := identifiers[identifiers.str.lstrip("0").duplicated(keep=False)]).size:
        yield (
            "Identifiers that differ from another only in leading zeros: "
            f"{stack.places(stack.identifier.isin(padded))}. They count as different. If a spreadsheet "
            "dropped the zeros, restore them and link again."
        )
    if (rounded := identifiers[identifiers.str.fullmatch(r"\d[.,]\d+[eE]\+\d+")]).size:
        yield (
            f"Identifiers that a spreadsheet has rounded: {stack.places(stack.identifier.isin(rounded))}. "
            "Export them as text."
        )
    for name, column in keys.items():
        values = dict(zip(stack.names, column.groupby(stack.register).unique(), strict=True))
        for a, b in combinations(stack.names, 2):
            if not pd.Series(values[a]).dropna().isin(values[b]).any():
                yield f"{a} and {b} have no value of {name!r} in common. Is it coded alike in both?"


def chance_of_equal_keys(stack: Stack, keys: pd.DataFrame, key: pd.Series) -> float:
    """The chance that two people have the same key, if its fields are independent.

    It is no more than the rate at which the whole `key` repeats within a register.
    """
    independent = math.prod(chance_of_agreement(keys[name], stack.register) for name in keys)
    return min(independent, chance_of_agreement(key, stack.register))


def near_duplicates(compared: Compared, stack: Stack) -> Iterator[str]:
    """Registers in which many records are all but equal to another, so that people count twice."""
    levels = patterns(compared.decoys)
    alike = (look_up(compared.grades, levels)[:, :-1] >= CLOSE).all(axis=1) & (levels[:, -1] == NO_IDENTIFIER)
    by_chance = (compared.u * (compared.grades >= CLOSE)).sum(axis=1)[:-1].prod()
    for register, size in enumerate(np.bincount(stack.register)):
        pairs = compared.decoys.pairs[alike & (compared.decoys.register == register)].sum()
        pairs = round(pairs / compared.decoy_share)
        if pairs - by_chance * math.comb(size, 2) > max(0.03 * size, 10):
            yield (
                f"In {stack.names[register]}, {pairs:,} pairs of records are all but equal, and each counts "
                "as two people. Remove the duplicates first."
            )
