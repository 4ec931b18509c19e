import pandas as pd
import pytest

from popsize.errors import InputError
from popsize.registers.dates import looks_like_dates, to_iso


def iso(*values, order=None):
    return to_iso(pd.Series(values), "a.csv", order).tolist()


@pytest.mark.parametrize(
    "text",
    [
        *("1980-03-25", "1980/3/25", "19800325", "25031980", "1980-03-25 00:00:00", "1980-03-25T14:05:00Z"),
        *("25-03-1980", "25.3.1980", "25/03/1980", "3/25/1980", "3/25/1980 12:00:00 AM", "25. 3. 1980"),
        *("25 March 1980", "25-Mar-1980", "25MAR1980", "March 25th, 1980", "25 mrt. 1980", "25. März 1980"),
        *("Tuesday, March 25, 1980", "dinsdag 25 maart 1980", "1980-Mar-25"),
    ],
)
def test_usual_spellings_are_one_date(text):
    assert iso(text) == ["1980-03-25"]


@pytest.mark.parametrize(
    "others", [[], ["1980-03-25"], ["25-03-1980"], ["25/03/1980", "03/25/1980"], ["05/05/1980"]]
)
def test_ambiguous_day_and_month_is_an_error(others):
    with pytest.raises(
        InputError,
        match=rf"data row {len(others) + 1}: a value shaped like '99/99/9999' is ambiguous.*date-order",
    ):
        iso(*others, "03/04/1980")


def test_other_dates_or_the_option_settle_the_order():
    assert iso("03/04/1980", "25/03/1980")[0] == iso("03/04/1980", order="dmy")[0] == "1980-04-03"
    assert iso("03/04/1980", "03/25/1980")[0] == iso("03/04/1980", order="mdy")[0] == "1980-03-04"


def test_one_slip_does_not_unsettle_a_column():
    assert (
        iso("03/04/1980", "03/25/1980", *(f"25/03/{year}" for year in range(1950, 1990)))[0] == "1980-04-03"
    )


def test_no_century_is_an_error():
    with pytest.raises(InputError, match="century"):
        iso("25-Mar-80")


def test_numbers_and_postcodes_are_not_dates():
    assert not looks_like_dates(pd.Series(["19800325", "19800326", "73519284"]))
    assert not looks_like_dates(pd.Series(["1011 AB", "1011MAR"]))
