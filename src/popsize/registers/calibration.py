"""Fellegi and Sunter's model for two registers: how probable each link is, and how many cannot be seen.

The odds that a pair of records is one person are

    true pairs / possible pairs  *  m(pattern) / u(pattern)  *  rarity of the values that they share,

where m is the chance of the pair's pattern of agreement for one person, and u for two. The number of true
pairs and m are estimated in turn, as in EM, but only from *telling* patterns: those of which most pairs
are true. Among the others, EM would find households instead of persons. True pairs simulated from m stand
in for those, and show what share of the true pairs goes unseen.

Throughout, the true pairs are those that no equal identifier joins.
"""

import numpy as np
import pandas as pd

from popsize.registers.candidates import (
    NEAR_IDENTIFIER,
    NO_IDENTIFIER,
    OTHER_IDENTIFIER,
    Compared,
    look_up,
    patterns,
)
from popsize.registers.chance import Chance
from popsize.registers.comparisons import CLOSE, DIFFERENT, MISSING, SAME
from popsize.registers.exact import Side
from popsize.tables import Bools, Floats, Ints

# What is assumed of a field in two records of one person, with the weight of ten observed pairs.
ASSUMED_M = {SAME: 0.87, CLOSE: 0.12, DIFFERENT: 0.01}
ASSUMED_PAIRS = 10
SIMULATED_PAIRS = 10_000
SPARE_PAIRS = 2  # added to the true pairs, so that a link stays possible where none is found yet
ROUNDS = 20
TELLING_ODDS = 3
LEAST_M = 0.003  # in judging what is telling; or a fault that was not seen yet could never be learnt
LEAST_LINKS_TO_LEARN = 100


class PairModel:
    """The model, fitted to the `candidates` between two registers.

    `probability` and `telling` have a value for each candidate. `found` counts the true pairs that the
    key linked or that have a telling pattern, and `simulated` has the patterns of simulated true pairs.
    """

    def __init__(self, compared: Compared, candidates: pd.DataFrame, a: Side, b: Side, seed: int) -> None:
        self.grades, self.rules = compared.grades, compared.rules
        unlinked = pd.concat([a.unlinked, b.unlinked])[["register", "registers", "known"]]
        both_identified = a.unlinked.pin.notna().mean() * b.unlinked.pin.notna().mean()
        self.chance = Chance(compared, unlinked, both_identified)
        self.sizes = np.array([len(a.unlinked), len(b.unlinked)])
        self.full_agreement = np.r_[(self.grades[:-1] == SAME).argmax(axis=1), NO_IDENTIFIER]
        self.linked = compared.linked.query(f"register_l == {a.register} and register_r == {b.register}")
        # Each simulated pair has the fields of a random record from either register.
        generator = np.random.default_rng(seed)
        self.draws = generator.random((SIMULATED_PAIRS, len(self.grades)))
        self.fields_a, self.fields_b = (self._draw_fields(side, generator) for side in (a, b))
        # People with one capture history may live more crowded than others, so their own decoys judge them.
        by_chance = np.ones(len(candidates))
        histories = [unlinked.registers[end].to_numpy() for end in (candidates.left, candidates.right)]
        for both, rows in candidates.groupby(histories).indices.items():
            alike = Chance(compared, unlinked[unlinked.registers.isin(both)], both_identified)
            by_chance[rows] = alike.of(patterns(candidates.iloc[rows]))
        self._fit(candidates, candidates.rarity.to_numpy() / by_chance, len(a.by_key))

    def is_telling(self, levels: Ints) -> Bools:
        """Whether the key links a pair with this pattern, or blocking finds it and it is probably true."""
        evidence = look_up(np.maximum(self.m, LEAST_M), levels).prod(axis=1) / self.chance.of(levels)
        # Where nearly everyone is linked the prior is high, but weak patterns still tell nothing.
        needed = max(TELLING_ODDS * self.possible_pairs / self.true_pairs, self.sizes.max() / 10)
        exact: Bools = (levels == self.full_agreement).all(axis=1)
        return exact | self.is_compared(levels) & (evidence > needed)

    def is_compared(self, levels: Ints) -> Bools:
        """Whether blocking finds a pair with this pattern."""
        same = look_up(self.grades, levels) == SAME
        return np.logical_or.reduce([same[:, rule].all(axis=1) for rule in self.rules])

    def _fit(self, candidates: pd.DataFrame, against_chance: Floats, by_key: int) -> None:
        levels = patterns(candidates)
        left, right = pd.factorize(candidates.left)[0], pd.factorize(candidates.right)[0]
        distinct, kind = np.unique(levels, axis=0, return_inverse=True)
        settled = patterns(self.linked).copy()
        settled[:, -1] = np.where(self.linked.by_identifier, MISSING, NO_IDENTIFIER)
        counts = given = ASSUMED_PAIRS * _assumed_m(self.grades) + self._count(settled, self.linked.pairs)
        self.true_pairs, self.possible_pairs = by_key + self.sizes.min() / 10 + 1, max(self.sizes.prod(), 1)
        for _ in range(ROUNDS):
            self.m = counts / counts[:, :-1].sum(axis=1, keepdims=True)
            self.m[:, MISSING] = 1  # a missing value is no evidence
            m = look_up(self.m, distinct).prod(axis=1)[kind]
            odds = self.true_pairs / self.possible_pairs * m * against_chance
            self.probability, self.telling = one_to_one(left, right, odds), self.is_telling(distinct)[kind]
            self.found = by_key + self.probability[self.telling].sum()

            drawn = (self.draws[:, :, None] > self.m[:, :-1].cumsum(axis=1)).sum(axis=2)
            self.simulated = np.where(self.fields_a & self.fields_b, drawn, MISSING)
            unseen = self.simulated[~self.is_telling(self.simulated)]
            share_found = max(1 - len(unseen) / SIMULATED_PAIRS, 0.01)
            self.true_pairs = min(self.found / share_found, by_key + self.sizes.min()) + SPARE_PAIRS
            self.possible_pairs = np.maximum(self.sizes - self.probability.sum(), 1).prod()

            counts = given + self._count(levels[self.telling], self.probability[self.telling])
            counts += self._count(unseen, np.full(len(unseen), self.true_pairs / SIMULATED_PAIRS))

    def _count(self, levels: Ints, weights: Floats) -> Floats:
        """The total weight of these pairs at each level of each comparison. Missing values come last."""
        width = self.grades.shape[1]
        return np.array([np.bincount(column % width, weights, width) for column in levels.T])

    def _draw_fields(self, side: Side, generator: np.random.Generator) -> Bools:
        known = np.r_[side.unlinked.known, side.by_key.known]
        drawn = generator.choice(known if len(known) else [-1], SIMULATED_PAIRS)
        fields: Bools = drawn[:, None] & (1 << np.arange(len(self.grades))) > 0
        fields[:, -1] = True  # to lack an identifier is one of that comparison's levels
        return fields


def one_to_one(left: Ints, right: Ints, odds: Floats) -> Floats:
    """The probability of each pair, given that no record has two partners.

    This is belief propagation. A pair's odds are divided by one plus the odds of its rivals for the left
    record, and likewise for the right record, where each rival's odds allow for its own rivals in turn.
    """
    odds = np.minimum(odds, 1e12)  # beyond this, the subtraction of a pair's own odds loses all precision

    def against_rivals(record: Ints, claims: Floats) -> Floats:
        return 1 / (1 + np.bincount(record, claims)[record] - claims)

    right_is_free = np.ones(len(odds))
    for _ in range(10):
        left_is_free = against_rivals(left, odds * right_is_free)
        right_is_free = against_rivals(right, odds * left_is_free)
    final = odds * right_is_free * against_rivals(left, odds * right_is_free)
    return final / (1 + final)


def _assumed_m(grades: Ints) -> Floats:
    """Each grade's assumed chance, shared by its levels. Of the close ones, a slip is the likeliest."""
    m = np.zeros(grades.shape)
    for grade, chance in ASSUMED_M.items():
        shares = (grades == grade) * (2.0 ** np.arange(grades.shape[1]) if grade == CLOSE else 1)
        m += chance * shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
    m[-1, [OTHER_IDENTIFIER, NEAR_IDENTIFIER, NO_IDENTIFIER]] = 0.001, 0.099, 0.9
    return m
