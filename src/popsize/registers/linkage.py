"""Link register extracts into one row per person."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from popsize import display
from popsize.errors import InputError
from popsize.limits import check_seed
from popsize.progress import progress
from popsize.reading import Source
from popsize.registers import diagnostics, exact, probabilistic
from popsize.registers.calibration import LEAST_LINKS_TO_LEARN
from popsize.registers.candidates import NO_IDENTIFIER, Compared, compare, require_splink
from popsize.registers.mistakes import (
    Mistakes,
    mistakes_of_exact_steps,
    mistakes_of_model,
)
from popsize.registers.people import people_table
from popsize.registers.quality import LinkageQuality
from popsize.registers.review import read_decisions, review_table
from popsize.registers.stacking import Sources, Stack, read_extracts, stack_extracts


@dataclass(frozen=True, repr=False)
class Linkage:
    """The result of `link`, which has an example.

    Attributes
    ----------
    people : DataFrame
        A row for each person. docs/linking.md describes the columns.
    steps : DataFrame
        The links that each step adds between each two registers.
    warnings : tuple of str
        What to check.
    quality : LinkageQuality
        How many links were missed and how many are false, for `allow_for_linkage`.
    review : DataFrame
        The doubtful pairs side by side. Fill in `decision`, and give it to `link` as `decisions`.
    """

    people: pd.DataFrame
    steps: pd.DataFrame
    warnings: tuple[str, ...]
    quality: LinkageQuality = field(default_factory=lambda: LinkageQuality(pd.DataFrame()))
    review: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> pd.DataFrame:
        """For each two registers, the links that each step adds, and those estimated missed and false."""
        return self.steps.join(self.quality.summary()[["missed", "false"]])

    def __repr__(self) -> str:
        return "\n".join([f"{len(self.people):,} people", self.steps.to_string(index=False), *self.warnings])

    def _repr_markdown_(self) -> str:
        return display.markdown(f"Linkage of {len(self.people):,} people", self.summary(), *self.warnings)


def link(
    sources: Sources,
    *,
    id: str | None = None,
    on: Sequence[str] = (),
    exact_only: bool = False,
    threshold: float = 0.5,
    date_order: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    seed: int = 1,
    keep_common: bool = False,
    decisions: Source | None = None,
) -> Linkage:
    """Link on an identifier, then on the complete key, then by Fellegi and Sunter's method.

    Parameters
    ----------
    sources : list of paths, or dict
        The extracts, or a dictionary from register names to paths or data frames. A sheet of a
        workbook is `book.xlsx#Police`.
    id : str, optional
        The column with a personal identifier. Records, or whole extracts, may lack it.
    on : list of str
        The columns of the key, such as names, date of birth and postcode.
    exact_only : bool
        Leave out the probabilistic step, which needs Splink.
    threshold : float
        Link the pairs whose probability is above this.
    date_order : {"dmy", "mdy"}, optional
        How to read a date such as 03/04/1980.
    sheet, encoding : str, optional
        The sheet of every workbook, and the encoding of every text file.
    seed : int
        The seed of the random pairs from which the model learns.
    keep_common : bool
        Take all values of the key as real, also those that look like placeholders.
    decisions : path or DataFrame, optional
        The `review` of an earlier run on the same extracts, with yes or no in its column `decision`.

    Returns
    -------
    Linkage
        The people, the links by step, their estimated error, and the doubtful pairs.

    Examples
    --------
    >>> police = pd.DataFrame({"name": ["Nowak", "Meyer"], "born": ["1992-05-06", "1975-11-02"]})
    >>> clinic = pd.DataFrame({"name": ["MEYER", "Silva"], "born": ["2 Nov 1975", "17 Aug 1988"]})
    >>> linked = link({"police": police, "clinic": clinic}, on=["name", "born"], exact_only=True)
    >>> linked.people[["name", "police", "clinic"]]
        name  police  clinic
    0  Nowak       1       0
    1  Meyer       1       1
    2  Silva       0       1
    """
    on = [name.strip() for name in on.split(",")] if isinstance(on, str) else list(on)
    if not (id or on):
        raise InputError("Name the columns to link on: an identifier (--id), a key (--on), or both.")
    if not (isinstance(threshold, Real) and 0 < threshold < 1):
        raise InputError(f"The threshold is a probability between 0 and 1, such as 0.9; got {threshold!r}.")
    seed, scored = check_seed(seed), bool(on) and not exact_only
    if scored:
        require_splink()
    elif decisions is not None:
        raise InputError("Decisions are about the probabilistic step. Give --on, and leave out --exact-only.")
    warnings: list[str] = []
    # Each stage's usual share of the time: reading, exact steps, comparing, the model, the table.
    shares = [30, 12, 38 * scored, 10 * scored, 10]
    stages: Any = progress(shares, "Linking", sum(shares), size=int)
    with closing(stages):
        next(stages)
        frames = read_extracts(sources, id, on, warnings, sheet, encoding)
        stack = stack_extracts(frames, id, on, date_order, keep_common, warnings)
        del frames
        next(stages)
        linker = _Linker(stack, warnings)
        next(stages)
        kept = stack.keys[~linker.duplicate]
        compared = compare(linker.records, kept, stack.dates, seed, warnings) if scored else None
        next(stages)
        if compared is not None:
            linker.link_likely(compared, threshold, decisions, seed)
        next(stages)
        return linker.result()


class _Linker:
    """A linkage under way. It starts with the exact steps done.

    `after` has each record's person after each step. `records` leaves out the duplicates, and has for
    each record its `register`, its `person` now and after the identifier (`pin_person`), that person's
    identifier `pin` and `registers` (as bits), its complete `key`, and the fields that are `known` (as
    bits, with the identifier last).
    """

    def __init__(self, stack: Stack, warnings: list[str]) -> None:
        self.stack, self.warnings = stack, warnings
        self.keys = keys = stack.keys.apply(exact.numbered)
        identifier = exact.numbered(stack.identifier)
        shared = exact.shared_identifiers(stack.register, identifier, keys)
        identifier = identifier.mask(shared)
        key = keys.groupby(list(keys)).ngroup().where(stack.complete) if keys.size else identifier * np.nan
        pin_person = exact.link_on_identifier(identifier)
        person, contested = exact.link_on_key(pin_person, identifier, key)
        self.after = {"identifier": pin_person, "key": person, "probabilistic": person}
        self.conflict = shared | contested | exact.contradicted(identifier, keys)
        self.probability, self.review = np.full(len(keys), np.nan), pd.DataFrame()

        pin = stack.identifier.mask(shared).groupby(person).transform("first")
        known = np.c_[keys.notna(), pin.notna()] @ (1 << np.arange(keys.shape[1] + 1))
        columns = {"person": person, "pin_person": pin_person, "pin": pin, "key": key, "known": known}
        records = pd.DataFrame({"register": stack.register, **columns})
        # Of a person's records in one register, the one with an identifier and a complete key stands for all.
        best = np.lexsort((~stack.complete, identifier.isna()))
        self.duplicate = records.iloc[best].duplicated(["register", "person"]).sort_index().to_numpy()
        records = records[~self.duplicate]
        registers = (2**records.register).groupby(records.person).transform("sum")
        self.records = records.assign(registers=registers)

        self.sides = {
            (a, b): (exact.Side.of(self.records, a, b), exact.Side.of(self.records, b, a))
            for a, b in combinations(range(len(stack.names)), 2)
        }
        chance = diagnostics.chance_of_equal_keys(stack, keys, key) if keys.size else None
        self.mistakes = {both: mistakes_of_exact_steps(a, b, chance) for both, (a, b) in self.sides.items()}
        self.sharing_a_key = -math.expm1(-(chance or 0) * key.nunique()) if len(keys) > 100 else 0.0
        self.doubts: list[str] = []

    def link_likely(self, compared: Compared, threshold: float, decisions: Source | None, seed: int) -> None:
        """The probabilistic step."""
        pairs, models = probabilistic.score(compared, self.records, self.sides, seed)
        pairs["decision"] = np.nan
        if decisions is not None:
            pairs["decision"] = read_decisions(decisions, self.stack, pairs[pairs.probability > 0.001])
        pairs["tied"] = probabilistic.find_ties(pairs, threshold)
        person = probabilistic.accept(self.after["key"], self.records, pairs, threshold)
        pairs["accepted"] = person[pairs.left] == person[pairs.right]
        self.after["probabilistic"], self.review = person, review_table(self.stack, pairs)

        links = pairs[pairs.accepted]
        certainty = links.decision.fillna(links.probability)
        for end in ("left", "right"):
            np.fmax.at(self.probability, links[end].to_numpy(), certainty.to_numpy())
        flagged = pairs[pairs.tied | (pairs.accepted & (pairs.gamma_pin != NO_IDENTIFIER))]
        self.conflict[flagged[["left", "right"]]] = True
        for (a, b), model in models.items():
            self.mistakes[a, b] = mistakes_of_model(model, pairs.query(f"first == {a} and second == {b}"))
        self.doubts += diagnostics.near_duplicates(compared, self.stack)
        if overruled := ((pairs.decision == 1) & ~pairs.accepted).sum():
            self.warnings.append(
                f"Decisions to link that contradict another decision, and were not followed: {overruled:,}. "
                "The review shows them as not linked."
            )
        if compared.linked.pairs.sum() + len(links) < LEAST_LINKS_TO_LEARN:
            self.warnings.append(
                "There is too little to learn error rates from, so they are partly assumed and the "
                "probabilities are rough. Check the probabilistic links and the unlinked records."
            )

    def result(self) -> Linkage:
        stack, warnings, incomplete = self.stack, self.warnings, ~self.stack.complete & bool(self.keys.size)
        flagged = {
            "Duplicates: {}. Each person is counted once. See link_duplicates.": self.duplicate,
            "Records whose identifier or key conflicts with another's: {}. See link_conflict.": self.conflict,
            "Records with an incomplete key: {}. See link_incomplete_key.": incomplete,
        }
        warnings += [text.format(stack.places(found)) for text, found in flagged.items() if found.any()]
        warnings += [*diagnostics.column_warnings(stack, self.keys), *self.doubts]
        if self.sharing_a_key > 0.02:
            warnings.append(
                f"The key is weak: about {self.sharing_a_key:.0%} of people share theirs with someone else "
                "by chance, and without an identifier they are taken for one person. Add a field to the key."
            )
            if self.sharing_a_key * self.records.pin.isna().mean() > 0.1:
                self.doubts.append(warnings[-1])
        flags = {
            "link_probability": self.probability,
            "link_incomplete_key": incomplete,
            "link_conflict": self.conflict,
        }
        people = people_table(stack, self.after, self.duplicate, pd.DataFrame(flags), warnings)
        steps = self._steps()
        return Linkage(people, steps, tuple(warnings), self._quality(steps), self.review)

    def _steps(self) -> pd.DataFrame:
        rows, names = [], self.stack.names
        for a, b in self.sides:
            left, right = ((self.stack.register == register) & ~self.duplicate for register in (a, b))
            totals = [np.isin(person[left], person[right]).sum() for person in self.after.values()]
            rows.append([names[a], names[b], *np.diff([0, *totals])])
        return pd.DataFrame(rows, columns=["first", "second", *self.after])

    def _quality(self, steps: pd.DataFrame) -> LinkageQuality:
        counts = pd.DataFrame(self.mistakes.values(), columns=Mistakes._fields)
        pairs = steps[["first", "second"]].assign(links=steps[list(self.after)].sum(axis=1)).join(counts)
        grave = pairs[(pairs.doubt != "") & (pairs.missed_upper > 0.1 * pairs.links)]
        doubts = [f"Between {row.first} and {row.second}, {row.doubt}." for row in grave.itertuples()]
        return LinkageQuality(pairs.drop(columns="doubt").round(2), (*self.doubts, *doubts))
