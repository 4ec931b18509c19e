"""Where mended links must go to move an estimate fastest.

With three or more registers, a missed link of one register can belong to a person in any combination of
the others, and the table does not say which. A few links into a rare combination can do more than many
into a common one.
"""

from __future__ import annotations

import numpy as np

from popsize.sensitivity.record_moves import RecordMoves
from popsize.sensitivity.violations import Violations

MOST_COMBINATIONS = 31  # all that six registers have
_GROWTH = 4 / 3


def worst_splits(violations: Violations, target: float, sign: int, most: float) -> list[dict[str, float]]:
    """The splits that reach `target` with the fewest links made, and broken, up to about `most` links.

    The number of links grows by a third at each step. The step's new links go to whichever combination moves
    the estimate most, unless it does more to put all the links in one combination.
    """
    adjustment = violations.adjustment
    moves = RecordMoves(adjustment.table, adjustment.column)
    names = moves.combinations()[:MOST_COMBINATIONS]
    template, made, broken = moves.directions([{name: 1.0} for name in names])
    found = []
    for per_link in (made, broken):
        pure = np.eye(len(names))[per_link.any(axis=1)]
        links, candidates = min(adjustment.people_alone / 200, most), pure
        while 0 < links < most * _GROWTH and len(candidates):
            counts = template.counts + links * candidates @ per_link
            possible = (counts >= 0).all(axis=1)
            if not possible.any():
                break
            missed = violations.missed(template, counts[possible], np.ones(possible.sum()))
            progress = sign * (counts[possible].sum(axis=1) + missed - target)
            best = candidates[possible][np.nan_to_num(progress, nan=-np.inf).argmax()]
            if (progress >= 0).any():
                found.append({name: float(share) for name, share in zip(names, best, strict=True) if share})
                break
            links, candidates = links * _GROWTH, np.vstack([pure, pure + (best - pure) / _GROWTH])
    return found
