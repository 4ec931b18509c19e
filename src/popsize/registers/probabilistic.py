"""Fellegi-Sunter linkage by Splink, of the records that the deterministic steps leave.

Splink blocks, compares, trains and scores. This module chooses its settings from the data.
"""

import logging
import math
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from itertools import combinations
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from popsize.errors import InputError
from popsize.reading.scratch import OFFLINE
from popsize.registers.calibration import probabilities
from popsize.tables import Floats

Connection = duckdb.DuckDBPyConnection
Settings = dict[str, Any]
Rule = frozenset[str]

# m: how often a field is the same, close or different in two records of one person.
ASSUMED_M = {"same": 0.95, "close": 0.045, "different": 0.005}
LEAST_M = 0.005
LEAST_M_SAME = 0.7
LEAST_LINKS_TO_TRAIN = 100
RANDOM_PAIRS = 1_000_000
TRAINING_RULES = 3
PAIRS_PER_RULE = 6_000_000
PAIRS_PER_RECORD = 20


def require_splink() -> None:
    if find_spec("splink") is None:
        raise InputError(
            "Probabilistic linkage needs Splink, which is not installed. Install the extra popsize[link] "
            "(in a clone: pip install '.[link]'), or link without it: --exact-only "
            "(exact_only=True in Python)."
        )


def score_pairs(
    people: pd.DataFrame, keys: pd.DataFrame, dates: Collection[str], seed: int, warnings: list[str]
) -> pd.DataFrame:
    """Candidate links (`left`, `right`, `probability`) between records.

    `people` has each record's `register`, `identifier` and `person`, and of that person the `registers`
    as bits and whether they are `identified`.
    """
    fields = {name: f"k{i}" for i, name in enumerate(keys)}  # users' names never reach SQL
    records = people.join(keys.rename(columns=fields)).assign(unique_id=people.index)
    rules = _blocking_rules(records[list(fields.values())])
    warnings += [
        f"Without {name!r} the key is too weak to search on, so no record with an error there is linked. "
        "Add a field to the key."
        for name, field in fields.items()
        if all(field in rule for rule in rules)
    ]
    if not rules:
        return pd.DataFrame(columns=["left", "right", "probability"], dtype=int)
    comparisons = [_comparison(field, name in dates) for name, field in fields.items()]
    with _database() as connection:
        connection.register("frame", records)
        text = ", ".join(f"{field}::varchar as {field}" for field in fields.values())
        connection.execute(f"create table records as select * replace ({text}) from frame")
        model, learnt = _train(connection, records, comparisons, rules, seed)
        pairs, decoys = _predict(connection, model, rules)
    if not learnt:
        warnings.append(
            "There is too little to learn error rates from, so they are assumed and the probabilities are "
            "rough. Check the probabilistic links and the unlinked records."
        )
    records["known"] = keys.notna().to_numpy() @ (1 << np.arange(len(fields)))
    pairs["probability"] = probabilities(pairs, decoys, records, _m(model))
    return pairs[["left", "right", "probability"]]


@contextmanager
def _database() -> Iterator[Connection]:
    """A database that fetches no extensions and leaves no files, with Splink's log silenced."""
    log = logging.getLogger("splink")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with (
            tempfile.TemporaryDirectory(prefix="popsize-") as spill,
            duckdb.connect(config={**OFFLINE, "temp_directory": spill}) as connection,
        ):
            with suppress(duckdb.InvalidInputException):  # in Jupyter without ipywidgets it is off
                connection.execute("set enable_progress_bar = false")
            yield connection
    finally:
        log.setLevel(level)


def _blocking_rules(keys: pd.DataFrame) -> list[Rule]:
    """Sets of fields to agree on, such that a pair wrong in any one or two fields still meets one."""
    codes = keys.apply(lambda column: column.factorize()[0])
    most = min(PAIRS_PER_RULE, max(PAIRS_PER_RECORD * len(keys), 50_000))

    @cache
    def pairs(*fields: str) -> int:
        chosen = codes[list(fields)]
        sizes = chosen[(chosen >= 0).all(axis=1)].value_counts(sort=False)
        return int((sizes * (sizes - 1) // 2).sum())

    ranked = sorted(keys, key=pairs)
    rules = set()
    for wrong in [*combinations(ranked, 1), *combinations(ranked, 2)]:
        rest = [field for field in ranked if field not in wrong]
        limit = most if len(wrong) == 2 else PAIRS_PER_RULE
        choices = [rest[: size + 1] for size in range(len(rest))]
        enough = [rule for rule in choices if pairs(*rule) <= most] or choices[-1:]
        if enough and pairs(*enough[0]) <= limit:
            rules.add(frozenset(enough[0]))
    return sorted((rule for rule in rules if not any(other < rule for other in rules)), key=sorted)


def _comparison(field: str, is_date: bool) -> Settings:
    """Same, one slip of the keyboard apart (or day and month swapped), or different."""
    left, right = f"{field}_l", f"{field}_r"
    # Damerau's distance is slow, and only needed where Levenshtein's counts a transposition as two.
    close = (
        f"greatest(length({left}), length({right})) > 1 and case levenshtein({left}, {right}) "
        f"when 1 then true when 2 then damerau_levenshtein({left}, {right}) = 1 else false end"
    )
    if is_date:
        swapped = f"substr({right}, 1, 4) || substr({right}, 7, 2) || substr({right}, 5, 2)"
        close = f"({close}) or {left} = {swapped}"
    levels = [
        {"sql_condition": f"{left} is null or {right} is null", "is_null_level": True},
        {
            "sql_condition": f"{left} = {right}",
            "m_probability": ASSUMED_M["same"],
            "tf_adjustment_column": field,
        },
        {"sql_condition": close, "m_probability": ASSUMED_M["close"]},
        {"sql_condition": "ELSE", "m_probability": ASSUMED_M["different"]},
    ]
    return {"output_column_name": field, "comparison_levels": levels}


def _linker(connection: Connection, settings: Settings) -> Any:
    from splink import DuckDBAPI, Linker

    return Linker("records", settings, DuckDBAPI(connection), set_up_basic_logging=False)


def _agree(rule: Rule) -> str:
    return " and ".join(f"l.{field} = r.{field}" for field in sorted(rule))


def _train(
    connection: Connection, records: pd.DataFrame, comparisons: list[Settings], rules: list[Rule], seed: int
) -> tuple[Settings, bool]:
    """Splink's model, and whether m could be learnt: from links by identifier, or else by EM.

    u comes from random pairs.
    """
    from splink.internals.exceptions import EMTrainingException

    pairs, links = math.comb(len(records), 2), len(records) - records.person.nunique()
    settings = {
        "link_type": "dedupe_only",
        "comparisons": comparisons,
        "probability_two_random_records_match": min(max(links, 1) / pairs, 0.5),
        "additional_columns_to_retain": ["register", "registers", "identified"],
        "em_convergence": 1e-3,
    }
    linker = _linker(connection, settings)
    connection.execute("set threads = 1")  # DuckDB repeats a seeded sample only on one thread
    linker.training.estimate_u_using_random_sampling(RANDOM_PAIRS, seed=1 + seed % (2**31 - 1))
    connection.execute("reset threads")
    if learnt := records.identifier.count() - records.identifier.nunique() >= LEAST_LINKS_TO_TRAIN:
        linker.training.estimate_m_from_label_column("identifier")
    model = _saved(linker, pairs)
    for rule in rules[:TRAINING_RULES] if not learnt and links >= LEAST_LINKS_TO_TRAIN else []:
        linker = _linker(connection, model)
        with suppress(EMTrainingException):  # no pair from two registers meets this rule
            linker.training.estimate_parameters_using_expectation_maximisation(
                f"{_agree(rule)} and l.register <> r.register", estimate_without_term_frequencies=True
            )
            # Among people who share an address or a surname, EM finds households instead of persons.
            if _m(trained := _saved(linker, pairs))[:, 2].min() >= LEAST_M_SAME:
                model, learnt = trained, True
    return model, learnt


def _saved(linker: Any, pairs: int) -> Settings:
    """The model, in which a level never seen is rare but possible. Rounding hides the order of sums."""
    model: Settings = linker.misc.save_model_to_json()
    linker.table_management.delete_tables_created_by_splink_from_db()
    for comparison in model["comparisons"]:
        _, same, close, different = comparison["comparison_levels"]
        for level in (same, close, different):
            level["m_probability"] = round(min(max(level.get("m_probability", 0), LEAST_M), 1 - LEAST_M), 6)
            level["u_probability"] = max(level.get("u_probability", 0), 1 / min(pairs, RANDOM_PAIRS))
        # Nearly agreeing is never better evidence than agreeing.
        as_good = close["m_probability"] * same["u_probability"] / same["m_probability"]
        close["u_probability"] = max(close["u_probability"], min(as_good, 1))
    return model


def _m(model: Settings) -> Floats:
    """For each field, m where it is different, close and the same."""
    levels = [comparison["comparison_levels"][:0:-1] for comparison in model["comparisons"]]
    return np.array([[level["m_probability"] for level in field] for field in levels])


def _predict(connection: Connection, model: Settings, rules: list[Rule]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scored pairs that could be links, and the patterns of pairs within one register, counted."""
    within = "l.register = r.register and l.registers = r.registers"
    free = "(l.registers & r.registers) = 0 and not (l.identified and r.identified)"
    blocking = [f"{_agree(rule)} and ({within} or {free})" for rule in rules]
    # At even prior odds the match weight is the evidence alone.
    even = {"probability_two_random_records_match": 0.5, "blocking_rules_to_generate_predictions": blocking}
    scored = _linker(connection, model | even).inference.predict().physical_name
    pattern = ", ".join(f"gamma_{each['output_column_name']}" for each in model["comparisons"])
    kind = f"register_l, registers_l, register_r, registers_r, {pattern}"
    pairs = connection.sql(
        f"""select unique_id_l as "left", unique_id_r as "right", round(match_weight, 6) as weight, {kind}
        from {scored} where register_l <> register_r and match_weight > 0 order by 1, 2"""
    )
    decoys = connection.sql(
        f"select {kind}, count(*) as alike from {scored} where register_l = register_r group by all"
    )
    return pairs.df(), decoys.df()
