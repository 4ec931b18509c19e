"""Links and intervals against the truth on public benchmarks, beside plain Splink.

POPSIZE_LINKAGE_DIR names a folder of CSV files. In each, the column `truth` names the person, most people
have several records, and all other columns are the key. Without it, FEBRL4 from the reference folder is
used. A draw puts one record of a person in the first register with chance 0.6, and another in the second
with chance 0.5, so the population is the number of people with two records or more.
"""

import contextlib
import io
import logging
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

import popsize
from popsize.registers import allow_for_linkage, link

FEBRL_KEY = ["given_name", "surname", "date_of_birth", "postcode"]


def benchmarks() -> dict[str, pd.DataFrame]:
    if folder := os.environ.get("POPSIZE_LINKAGE_DIR"):
        return {path.stem: pd.read_csv(path, dtype=str) for path in sorted(Path(folder).glob("*.csv"))}
    reference = Path(os.environ.get("POPSIZE_REFERENCE_DIR", "../shared/reference"))
    halves = [pd.read_csv(path, dtype=str) for path in sorted(reference.glob("linkage/febrl4_?.csv"))]
    return {"febrl4": pd.concat(halves, ignore_index=True)[["truth", *FEBRL_KEY]]} if halves else {}


def draw_registers(records: pd.DataFrame, seed: int) -> tuple[dict[str, pd.DataFrame], int]:
    rng = np.random.default_rng(seed)
    records = records[records.truth.duplicated(keep=False)].sample(frac=1, random_state=rng)
    people, registers = records.truth.unique(), {}
    for nth, (name, chance) in enumerate({"A": 0.6, "B": 0.5}.items()):
        caught = records.truth.isin(people[rng.random(len(people)) < chance])
        registers[name] = records[caught & (records.groupby("truth").cumcount() == nth)].reset_index(
            drop=True
        )
    return registers, len(people)


def plain_splink(registers: dict[str, pd.DataFrame], key: list[str]) -> pd.DataFrame:
    """Splink 4, set up as in the examples of its documentation. Returns the pairs, as rows from 0.

    Each field has the library's comparison for its kind. Blocking is on every field alone, which is more
    generous than the examples, and EM runs on each of the two most selective fields.
    """
    import splink.comparison_library as library
    from splink import DuckDBAPI, Linker, SettingsCreator, block_on

    def comparison(name):
        values = registers["A"][name].dropna()
        if "name" in name:
            return library.NameComparison(name)
        if name in ("dob", "date_of_birth"):
            form = "%Y%m%d" if values.str.isdigit().all() else "%Y-%m-%d"
            return library.DateOfBirthComparison(name, input_is_string=True, datetime_format=form)
        if name == "postcode" and values.str.isdigit().all():
            return library.DamerauLevenshteinAtThresholds(name, [1, 2]).configure(
                term_frequency_adjustments=True
            )
        kinds = {"postcode": library.PostcodeComparison, "email": library.EmailComparison}
        if name in kinds:
            return kinds[name](name)
        return library.ExactMatch(name).configure(term_frequency_adjustments=True)

    settings = SettingsCreator(
        link_type="link_only",
        comparisons=[comparison(name) for name in key],
        blocking_rules_to_generate_predictions=[block_on(name) for name in key],
    )
    frames = [frame[key].astype(object).assign(unique_id=frame.index) for frame in registers.values()]
    logging.getLogger("splink").setLevel(logging.ERROR)
    linker = Linker(frames, settings, DuckDBAPI(), input_table_aliases=["a", "b"], set_up_basic_logging=False)
    first, second, *_ = sorted(key, key=lambda name: -registers["A"][name].nunique())
    sure = [block_on(first, second), block_on(*key[:3]), block_on(*key[:2], first)]
    linker.training.estimate_probability_two_random_records_match(sure, recall=0.7)
    linker.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=1)
    for name in (first, second):
        linker.training.estimate_parameters_using_expectation_maximisation(
            block_on(name), estimate_without_term_frequencies=True
        )
    pairs = linker.inference.predict(threshold_match_probability=0.01).as_pandas_dataframe()
    return pairs.rename(columns={"unique_id_l": "A", "unique_id_r": "B"})


def f1(pairs: pd.DataFrame, registers: dict[str, pd.DataFrame]) -> float:
    a, b = (frame.truth.to_numpy() for frame in registers.values())
    return 2 * (a[pairs.A] == b[pairs.B]).sum() / (len(pairs) + len(set(a) & set(b)))


def trial(records: pd.DataFrame, seed: int, with_splink: bool) -> dict[str, float]:
    key = [name for name in records if name != "truth"]
    registers, population = draw_registers(records, seed)
    start = time.process_time()
    linked = link(registers, on=key)
    seconds = time.process_time() - start
    pairs = (linked.people[["A_row", "B_row"]].dropna().astype(int) - 1).set_axis(["A", "B"], axis=1)
    fit = popsize.fit(popsize.read(linked.people))
    allowed, plain = allow_for_linkage(fit, linked.quality), fit.interval()
    a, b = (frame.truth.to_numpy() for frame in registers.values())
    missed, counts = len(set(a) & set(b)) - (a[pairs.A] == b[pairs.B]).sum(), linked.quality.pairs.iloc[0]
    figures = {
        "cpu_seconds": seconds,
        "error as linked": fit.population / population - 1,
        "error allowing for linkage": allowed.population / population - 1,
        "holds the truth, as linked": plain.lower <= population <= plain.upper,
        "holds the truth, allowing for linkage": allowed.lower <= population <= allowed.upper,
        "width as linked": (plain.upper - plain.lower) / population,
        "width allowing for linkage": (allowed.upper - allowed.lower) / population,
        "limits hold the missed links": counts.missed_lower <= missed <= counts.missed_upper,
        "trusted": allowed.trusted,
    }
    if with_splink:
        with contextlib.redirect_stdout(io.StringIO()):
            scored = plain_splink(registers, key)
        by_threshold = {p: f1(scored[scored.match_probability > p], registers) for p in np.arange(1, 20) / 20}
        figures |= {
            "F1": f1(pairs, registers),
            "F1 of plain Splink": by_threshold[0.5],
            "F1 of plain Splink at its best threshold": max(by_threshold.values()),
        }
    return figures


def run(draws: int = 3, draws_with_splink: int = 1) -> pd.DataFrame:
    """A row for each benchmark and figure: its mean over the draws."""
    rows = []
    for case, records in benchmarks().items():
        trials = pd.DataFrame([trial(records, seed, seed < draws_with_splink) for seed in range(draws)])
        rows += [(case, figure, value) for figure, value in trials.astype(float).mean().items()]
    return pd.DataFrame(rows, columns=["case", "figure", "value"])
