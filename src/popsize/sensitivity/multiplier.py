"""The multiplier method: two-register estimation where a sample is asked, not linked."""

from __future__ import annotations

from numbers import Real

from popsize.errors import InputError
from popsize.tables import CaptureTable


def multiplier_table(registered: float, sampled: float, sampled_and_registered: float) -> CaptureTable:
    """Make the table that the multiplier method's three numbers imply (Gerritse 2016, section 2.5.2).

    Parameters
    ----------
    registered : float
        The size of the register.
    sampled : float
        The size of a sample from the population.
    sampled_and_registered : float
        Those in the sample who say that they are in the register.

    Returns
    -------
    CaptureTable
        The table of `register` by `sample`. Its fit under independence is the multiplier estimate,
        registered × sampled / sampled_and_registered, with intervals and sensitivity analyses as usual.

    Examples
    --------
    >>> import popsize
    >>> round(popsize.fit(multiplier_table(5000, 400, 100)).population)
    20000
    """
    given = (registered, sampled, sampled_and_registered)
    if not all(isinstance(number, Real) for number in given):
        raise InputError(f"The multiplier method takes three numbers of people; got {given!r}.")
    both = sampled_and_registered
    if not 0 <= both <= min(registered, sampled):
        raise InputError(
            f"The number sampled and registered must lie from 0 to the smaller of the register "
            f"({registered:,}) and the sample ({sampled:,}); got {both:,}."
        )
    counts = {"11": both, "10": registered - both, "01": sampled - both}
    return CaptureTable.from_counts(["register", "sample"], counts)
