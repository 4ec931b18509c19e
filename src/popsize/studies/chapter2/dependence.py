"""The published tables under a range of odds ratios. The chapter shows these, and the ledger checks them."""

from collections.abc import Iterable, Sequence

import pandas as pd

from popsize.sensitivity import vary_dependence
from popsize.studies import published

ODDS_RATIOS = (1 / 2, 2 / 3, 1.0, 3 / 2, 2.0)
REPLICATES = 10_000


def vary(
    number: str,
    groups: Iterable[str],
    odds_ratios: Sequence[float] = ODDS_RATIOS,
    term: str | None = None,
    replicates: int | None = None,
    seed: int = 1,
) -> pd.DataFrame:
    """`vary_dependence` for each group of the thesis's table with this number, under the thesis's model.

    Parameters
    ----------
    number : str
        A table of counts in the thesis, such as `"2.1"`.
    groups : iterable of str
        `"AII"`, `"Polish"` or both.
    odds_ratios, term, replicates, seed
        As for `popsize.sensitivity.vary_dependence`.

    Returns
    -------
    DataFrame
        A row for each group and odds ratio.

    Examples
    --------
    >>> vary("2.1", ["AII"], [1, 2])["missed"].round().tolist()
    [6170.0, 12341.0]
    """
    return published.by_group(
        groups,
        lambda group: vary_dependence(published.fit(number, group), odds_ratios, term, replicates, seed),
    )
