from pathlib import Path

import pandas as pd
import pytest

from popsize import CaptureTable


@pytest.fixture
def case():
    """Reads a table of tests/cases, whose registers are its columns with a capital letter."""

    def read(name):
        frame = pd.read_csv(Path(__file__).parents[1] / "cases" / f"{name}.csv")
        names = frame.columns.drop("count")
        return CaptureTable.from_frame(frame, names[names.str.isupper()], names[~names.str.isupper()])

    return read
