"""The ledger's rows for linkage and residence duration: thesis Table 5.2, and sections 5.2 and 5.3.1."""

from collections.abc import Iterator

from popsize.studies.ledger.comparison import Cause, Check, Load
from popsize.studies.synthetic import people

RECORDS = Cause(
    "Linkage and job spells need the registers",
    "These figures come from Statistics Netherlands' confidential records of people and jobs. The synthetic "
    "extracts have invented errors and jobs. Their usual residents at 31 days follow Table 5.2 by design.",
)
TOTALS = Cause(
    "The totals of Table 5.2 are not the sums of its rows",
    "Each scenario's printed total differs from the sum of the seven groups by less than a hundred people, "
    "and the text has a third figure for 31 days. A group left out of the table could explain totals that "
    "are too high, but that for one day is too low.",
)


def checks(load: Load) -> Iterator[Check]:
    def analogue(result: str, where: str, column: str) -> float | None:
        frame = load(result)
        found = [] if frame is None else frame.query(where)[column].tolist()
        return found[0] if found else None

    def confidential(table: str, item: str, value: float | None) -> Check:
        return Check(table, item, value, needs_microdata=True, cause=RECORDS)

    scenarios = people.counts("gap-scenarios")
    for group, gap in zip(scenarios.nationality, scenarios.max_gap, strict=True):
        value = analogue("gap-scenarios", f"nationality == '{group}' and max_gap == {gap}", "at_full_size")
        yield confidential("5.2", f"usual residents, {group}, {gap}-day gaps", value)
    totals = scenarios.groupby("max_gap").usual_residents.sum()
    for gap, total in totals.items():
        yield Check("5.2", f"usual residents, total, {gap}-day gaps", total, cause=TOTALS)
    workers = people.counts("unregistered-workers")["count"].sum()
    yield Check("5.2", "people in the ER but not the PR, total", workers)

    for pair in ("PR and ER", "PR and CSR", "ER and CSR"):
        gain = analogue("linkage-steps", f"registers == '{pair}' and splink", "percent_of_remaining")
        yield confidential("text", f"section 5.2: gain from probabilistic linkage, {pair}, percent", gain)
    observed = people.table_5_1().to_frame()
    alone = observed.query("PR == 0 and ER == 0")["count"].sum()
    incomplete = people.assumptions()["incomplete_keys"]["total"]
    yield Check("text", "section 5.2: incomplete keys in the CSR alone, percent", 100 * incomplete / alone)

    section = "section 5.3.1: "
    yield Check("text", section + "people in the ER", observed.query("ER == 1")["count"].sum())
    one_period = analogue("residence-periods", "periods == 1", "percent")
    yield confidential("text", section + "people in the ER with one period of residence, percent", one_period)
    yield Check("text", section + "usual residents in the ER but not the PR", totals[31], cause=TOTALS)
    yield Check("text", section + "others in the ER but not the PR", workers - totals[31], cause=TOTALS)
    found_later = workers - observed.query("PR == 0 and ER == 1")["count"].sum()
    yield Check("text", section + "footnote, people in the ER first taken for the CSR alone", found_later)
    yield confidential("text", section + "footnote, people in the PR first taken for the CSR alone", None)
