"""How often a pattern of agreement occurs between the records of two different people.

Fellegi and Sunter take fields to agree independently, which those of housemates and relatives do not.
Two records of one register are two people, so such pairs, the decoys, show the real rate.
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
from popsize.registers.comparisons import DIFFERENT, MISSING
from popsize.tables import Floats, Ints

FEW_DECOYS = 2_000


class Chance:
    """The chance of each pattern between these unlinked records, judged by the decoys among them.

    `both_identified` is the share of the pairs in which both records have an identifier.
    """

    def __init__(self, compared: Compared, records: pd.DataFrame, both_identified: float) -> None:
        self.grades, self.u = compared.grades, compared.u.copy()
        self.u[-1, OTHER_IDENTIFIER] = both_identified
        self.u[-1, NEAR_IDENTIFIER] *= both_identified
        self.u[-1, NO_IDENTIFIER] = 1 - both_identified
        self.u = np.fmax(self.u, 1e-12)
        # Decoys were sought within each group of records that have the same register and capture history.
        groups = records.groupby(["register", "registers"]).known
        decoys = compared.decoys.merge(groups.size().reset_index()[["register", "registers"]])
        self.decoy_grades, self.decoys = look_up(self.grades, patterns(decoys)), decoys.pairs.to_numpy()
        self.within = pd.concat([_pairs_within(known) for _, known in groups] or [pd.Series({0: 0.0})])
        self.within *= compared.decoy_share
        self.excess_of: dict[bytes, float] = {}

    def of(self, levels: Ints) -> Floats:
        """The chance of each pattern under independence, times the excess that the decoys show."""
        grades = pd.DataFrame(look_up(self.grades, levels))
        group = grades.groupby(list(grades), sort=False).ngroup().to_numpy()
        excess = np.array([self._excess(pattern) for pattern in grades.drop_duplicates().to_numpy()])
        chance: Floats = look_up(self.u, levels).prod(axis=1) * excess[group]
        return chance

    def _excess(self, grades: Ints) -> float:
        """How many times more often the decoys have these grades than independence gives; at least 1."""
        if grades.tobytes() not in self.excess_of:
            compared, alike = grades != MISSING, self.decoy_grades == grades
            fields, known = compared @ (1 << np.arange(len(grades))), self.within.index.to_numpy()
            key = (1 << len(grades) - 1) - 1
            # All decoys that have these fields tell about the pattern. Those that also lack the same
            # fields may tell more, if incomplete records are alike. A hit or two may be luck.
            # But in very small files, to find no housemates does not show that there are none.
            luck = -0.5 if self.within.sum() < FEW_DECOYS and DIFFERENT in grades else 0.5
            among_all = self._rate(alike[:, compared], known & fields == fields, luck)
            among_its_kind = self._rate(alike, known & key == fields & key, luck=2)
            independent = (self.u * (self.grades == grades[:, None])).sum(axis=1)[compared].prod()
            self.excess_of[grades.tobytes()] = max(among_all / independent, among_its_kind / independent, 1)
        return self.excess_of[grades.tobytes()]

    def _rate(self, alike: np.ndarray, comparable: np.ndarray, luck: float) -> float:
        return float((self.decoys[alike.all(axis=1)].sum() - luck) / max(self.within[comparable].sum(), 1))


def _pairs_within(known: pd.Series) -> pd.Series:
    """The number of pairs in a group of records, by the fields (as bits) that both records have."""
    counts = known.value_counts()
    shared = np.bitwise_and.outer(counts.index.to_numpy(), counts.index.to_numpy())
    pairs = (np.outer(counts, counts) - np.diag(counts)) / 2
    return pd.Series(pairs.ravel()).groupby(shared.ravel()).sum()
