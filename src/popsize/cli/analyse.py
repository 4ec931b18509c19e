"""`popsize analyse`: a robustness report on the user's data, as one page."""

import argparse
import json
from pathlib import Path

from popsize.cli.options import LISTS, add_estimate_options, given_options

_SUMMARY = "results/estimate.json"
_OPTIONS = {
    "theta": ("LOW,HIGH", "the range of the dependence that no table shows (default: as in real registers)"),
    "beta": ("LOW,HIGH", "the range of linkage error; 1 is none (default: popsize link's own, or 0.9,1.1)"),
    "gamma": ("LOW,HIGH", "the share of those in one register alone who belong (default: 0.9,1)"),
    "borrowing": ("LOW,HIGH", "multiples of the number missed in --absent strata (default: 0.5,2)"),
    "adjust": ("REGISTER", "the register that beta and gamma apply to (default: the smallest)"),
    "threshold": ("N", "find the violations that take the population to N (default: 10%% up and down)"),
    "min_cell": ("N", "show every number of people as a multiple of N, so that no smaller count appears"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_estimate_options(parser)
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for index.html and the tables"
    )
    parser.add_argument("--json", action="store_true", help="print the estimate as one JSON object")
    group = parser.add_argument_group("the report")
    for name, (metavar, explanation) in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=explanation)


def run(args: argparse.Namespace) -> None:
    from popsize.publishing.single import guard_page, publish_page

    options = {"file": args.file, **given_options(args)}
    options |= {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    guard_page("analyse", options, args.out).guard([_SUMMARY], [Path(args.file)])
    # As lists, names reach the notebook as they are, brackets and quotes included.
    for name in options.keys() & LISTS:
        options[name] = [part for part in options[name].split(",") if part.strip() or name == "not_in"]
    page = publish_page("analyse", options, args.out)
    summary = json.loads((page.parent / _SUMMARY).read_text(encoding="utf-8"))
    if args.json:
        print(json.dumps({**summary, "report": str(page)}, indent=2))
        return
    if robust := summary["robust"]:
        print(
            "Robust estimate {population:,.0f} (interval {lower:,.0f} to {upper:,.0f}; plausible range "
            "{range_lower:,.0f} to {range_upper:,.0f}). If the best single model is right:".format(**robust)
        )
    print(f"Population {summary['population']:,.0f} ({summary['missed']:,.0f} missed). Report: {page}")
    if linkage := summary["linkage"]:
        mended = f"With the links mended, the model gives {linkage['population']:,.0f}."
        print(mended if linkage["trusted"] else "The linkage is too poor to tell. Trust no estimate.")
