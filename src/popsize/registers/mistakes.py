"""How many links between two registers were missed and how many are false, with limits.

The model counts the pairs that it can see well. For those that it cannot see, it must extrapolate, and it
takes a record's faults to be independent, which they never quite are. The limits therefore allow for
chance and for a stated factor. The factors were set on FEBRL4, a third of Splink's historical people and
the synthetic extracts; benchmarks/link_accuracy.py tries them on other data.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from popsize.registers.calibration import LEAST_LINKS_TO_LEARN, PairModel
from popsize.registers.candidates import NO_IDENTIFIER, OTHER_IDENTIFIER, patterns
from popsize.registers.comparisons import MISSING
from popsize.registers.exact import Side

CLUSTERING = 1.5  # faults cluster in records, so more pairs go unseen than independence gives
FEWEST, MOST = 0.4, 2.0  # the limits of a count that rests on the model, as multiples of it
UNRECOGNISABLE = 0.02  # the share of true pairs that may differ in most fields at once, as after a move


class Mistakes(NamedTuple):
    """A row of `LinkageQuality.pairs`. `doubt` says why no estimate should be trusted, if so."""

    missed: float
    missed_lower: float
    missed_upper: float
    false: float
    false_lower: float
    false_upper: float
    below_threshold: float
    not_compared: float
    too_empty: float
    doubt: str


def mistakes_of_model(model: PairModel, candidates: pd.DataFrame) -> Mistakes:
    """The mistakes after the probabilistic step, which has `accepted` some of the `candidates`."""
    probability = candidates.decision.fillna(candidates.probability).to_numpy()
    accepted, telling = candidates.accepted.to_numpy(), model.telling
    by_key = model.found - model.probability[telling].sum()
    found = by_key + probability[telling].sum()
    equal_by_chance = model.possible_pairs * model.chance.of(model.full_agreement[None]).item()
    false = (1 - probability[accepted]).sum() + min(equal_by_chance, by_key)

    # Unseen true pairs, for each one found. A record is too empty if not even full agreement would tell.
    unseen = ~model.is_telling(model.simulated)
    too_empty = np.zeros(len(unseen), bool)
    for fields in (model.fields_a, model.fields_b):
        too_empty |= ~model.is_telling(np.where(fields, model.full_agreement, MISSING))
    share_found = max(1 - unseen.mean(), 0.01)
    faulty, empty = CLUSTERING * (unseen & ~too_empty).mean(), (unseen & too_empty).mean()
    ratio = (faulty + empty) / share_found
    fewest = FEWEST * faulty / share_found  # the empty records may have no partners at all
    most = MOST * ratio + UNRECOGNISABLE
    identified = model.linked[model.linked.by_identifier]
    if measured := identified.pairs.sum() >= LEAST_LINKS_TO_LEARN:  # real pairs are a better guide
        levels = np.c_[patterns(identified)[:, :-1], np.full(len(identified), NO_IDENTIFIER)]
        ratio = 1 / max(np.average(model.is_telling(levels), weights=identified.pairs), 0.01) - 1
        fewest, most = min(fewest, FEWEST * ratio), max(most / MOST, MOST * ratio)

    # Some pairs without a telling pattern were linked all the same. Other identifiers may be twins.
    left_out, lucky = telling & ~accepted, probability[accepted & ~telling].sum()
    seen = probability[left_out].sum()
    surely = probability[left_out & (candidates.gamma_pin != OTHER_IDENTIFIER)].sum()
    lower, hidden, upper = max(found * fewest - lucky, 0), max(found * ratio - lucky, 0), found * most
    not_compared = unseen & ~too_empty & ~model.is_compared(model.simulated)
    causes = hidden * np.array([not_compared.sum(), (unseen & too_empty).sum()]) / max(unseen.sum(), 1)
    room = model.sizes.min() - accepted.sum()

    doubt = ""
    if not (measured or _can_count_errors(model, 1 - by_key / max(found, 1))):
        doubt, upper = (
            "the key has no field to spare, so the links lost to its errors cannot be counted",
            np.inf,
        )
    elif share_found < 0.5:
        doubt = "most true pairs cannot be recognised by this key"
    return _limited((FEWEST * surely + lower, seen + hidden, MOST * seen + upper), false, room, causes, doubt)


def mistakes_of_exact_steps(a: Side, b: Side, key_chance: float | None) -> Mistakes:
    """The mistakes where no pairs were scored. `key_chance` is None if there is no key.

    Links by identifier show how often the key fails. Without them, only empty records can be counted.
    """
    room = min(len(a.unlinked), len(b.unlinked))
    last_step = "pin" if key_chance is None else "key"
    links = len(a.by_identifier if key_chance is None else a.by_key)
    whole = [pd.concat([side.unlinked, side.by_key, side.by_identifier]) for side in (a, b)]
    share_found = np.prod([records[last_step].notna().mean() for records in whole])
    if measured := key_chance is not None and len(a.by_identifier) >= LEAST_LINKS_TO_LEARN:
        keys = [side.by_identifier.sort_values("pin_person").key.to_numpy() for side in (a, b)]
        share_found = (keys[0] == keys[1]).mean()
    missed = links * (1 / max(share_found, 0.01) - 1)
    upper, doubt = MOST * missed, ""
    without_identifier = a.unlinked.pin.isna().sum() + b.unlinked.pin.isna().sum()
    if key_chance is not None and not measured and min(room, without_identifier):
        upper = without_identifier
        doubt = "only equal keys were linked, so the links lost to typing errors could not be counted"
    elif share_found < 0.5:
        upper, doubt = without_identifier, "most true pairs cannot be recognised"
    barred = a.unlinked.pin.count() * b.unlinked.pin.count()
    false = min((key_chance or 0) * (len(a.unlinked) * len(b.unlinked) - barred), links)
    causes = np.array([missed, 0] if measured else [0, missed])
    return _limited((0, missed, max(upper, missed)), false, room, causes, doubt)


def _can_count_errors(model: PairModel, share_with_errors: float) -> bool:
    """Whether a true pair is recognised with one field quite wrong, or slips are recognised and are rare."""
    one_field = np.eye(len(model.full_agreement), dtype=int)[:-1]
    has_field_to_spare = model.is_telling(model.full_agreement * (1 - one_field)).any()
    sees_slips = model.is_telling(model.full_agreement - one_field).all()
    return bool(has_field_to_spare or (sees_slips and share_with_errors < 0.05))


def _limited(
    missed: tuple[float, float, float], false: float, room: int, causes: np.ndarray, doubt: str
) -> Mistakes:
    """Widen the limits for chance, as for Poisson counts, and keep within the `room` of unlinked records."""

    def with_chance(lower: float, count: float, upper: float) -> np.ndarray:
        return np.array([max(np.sqrt(lower) - 1, 0) ** 2, count, upper + 2 * np.sqrt(upper)])

    wrong = with_chance(FEWEST * false, false, MOST * false)
    lower, count, upper = np.minimum(with_chance(*missed), room + wrong)
    not_compared, too_empty = causes * count / missed[1] if count else (0, 0)
    below_threshold = max(count - not_compared - too_empty, 0)
    return Mistakes(
        count, lower, upper, false, wrong[0], wrong[2], below_threshold, not_compared, too_empty, doubt
    )
