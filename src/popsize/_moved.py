"""Where the modules and names of earlier releases are now, so that copies of their notebooks still run.

Both tables give paths below `popsize`. Nothing in them is imported until someone asks for an old name.
"""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

MODULES = {
    "analysis.figures": "analysis.charts",
    "reading.records": "reading.rows",
    "studies.appendix": "studies.ledger.appendix",
    "studies.census": "studies.chapter1.census",
    "studies.completion": "studies.chapters4_5.completion",
    "studies.extracts": "studies.synthetic.raw_registers",
    "studies.interval_coverage": "studies.chapter6.interval_coverage",
    "studies.known_truth": "studies.chapters4_5.known_truth",
    "studies.ledger_companions": "studies.ledger.companions",
    "studies.ledger_dependence": "studies.ledger.thesis_2",
    "studies.ledger_linkage": "studies.ledger.thesis_3",
    "studies.ledger_linking": "studies.ledger.thesis_5_preparation",
    "studies.ledger_residents": "studies.ledger.thesis_4_5",
    "studies.linkage_error": "studies.chapter3.linkage_error",
    "studies.linking": "studies.chapter7.evaluation",
    "studies.open_questions": "studies.chapter6.open_questions",
    "studies.people": "studies.synthetic.people",
    "studies.recalculation": "studies.ledger.recalculation",
    "studies.records": "studies.chapters4_5.inputs",
    "studies.remedies": "studies.chapter6.remedies",
    "studies.residents": "studies.chapters4_5.residents",
    "studies.residents_figures": "studies.chapters4_5.residents_figures",
    "studies.scenarios": "studies.chapters4_5.scenarios",
}
# Functions, classes and constants. The old path of a name starts with the old path of its module.
NAMES = {
    "sensitivity.figures.ranking": "_moved.ranking",
    "sensitivity.figures.sources": "_moved.sources",
    "sensitivity.figures.surface": "_moved.surface",
    "sensitivity.figures.tornado": "_moved.tornado",
    "sensitivity.figures.trimming": "_moved.trimming",
    "reading.open_records": "reading.open_rows",
    "studies.census.simulate": "studies.chapter1.census.simulate_estimators",
    "studies.known_truth.simulate": "studies.chapters4_5.known_truth.simulate_worlds",
    "studies.open_questions.harm": "studies.chapter6.open_questions.two_register_bias",
    "studies.open_questions.harm_figure": "studies.chapter6.open_questions.bias_figure",
    "studies.open_questions.takes": "studies.chapter6.open_questions.rates_in_words",
    "studies.remedies.simulate": "studies.chapter6.remedies.simulate_corrections",
    "studies.scenarios.Scenario": "studies.chapters4_5.scenarios.KeyScenario",
    "studies.ledger_linkage.RUNS": "studies.chapter3.linkage_error.LONG_RUNS",
    "studies.linkage_error.simulate": "studies.chapter3.linkage_error.simulate_lost_keys",
    "studies.presentation.too": "studies.presentation.too_high_or_low",
}


def _axes_first(name: str) -> Callable[..., None]:
    """A function of `sensitivity.figures` as it was called when the axes were its first argument."""

    def draw(ax: object, *data: object, **options: object) -> None:
        getattr(import_module("popsize.sensitivity.figures"), f"plot_{name}")(*data, ax=ax, **options)

    return draw


ranking, sources, surface, tornado, trimming = map(
    _axes_first, ["ranking", "sources", "surface", "tornado", "trimming"]
)


def _lost_names(module: str) -> dict[str, str]:
    """The names that this module, under its present or its old path, no longer has, and where they went."""
    lost = {}
    for old, new in NAMES.items():
        home, _, name = old.rpartition(".")
        if f"popsize.{MODULES.get(home, home)}" == module:
            lost[name] = new
    return lost


class _Loader(SourceFileLoader):
    """Loads a module as usual, and lets it answer to the names that it has lost."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        lost, own_lookup = _lost_names(self.name), vars(module).get("__getattr__")

        def look_up(name: str) -> object:
            if name in lost:
                home, _, new_name = f"popsize.{lost[name]}".rpartition(".")
                return getattr(import_module(home), new_name)
            if own_lookup:
                return own_lookup(name)
            raise AttributeError(f"module {self.name!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


class _Alias(SourceFileLoader):
    """Answers the import of an old path with the module at the new one."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[self.name] = import_module(f"popsize.{MODULES[self.name.removeprefix('popsize.')]}")


class Finder:
    """The import hook, which `popsize` installs. It leaves alone every module that the tables do not name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if not name.startswith("popsize."):
            return None
        if name.removeprefix("popsize.") in MODULES:
            return ModuleSpec(name, _Alias(name, __file__))
        spec = PathFinder.find_spec(name, path) if _lost_names(name) else None
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec
