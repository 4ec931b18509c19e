"""`popsize analyse`: a robustness report on the user's data, as one page."""

import argparse
import json

from popsize.cli.options import LISTS, add_estimate_options, given_options

_DOUBTS = {
    "theta": ("LOW,HIGH", "the range of the odds ratio that the data cannot show (default: 0.5,2)"),
    "beta": ("LOW,HIGH", "the range of linkage error; 1 is none (default: 0.9,1.1)"),
    "gamma": ("LOW,HIGH", "the share of those in one register alone who belong (default: 0.9,1)"),
    "adjust": ("REGISTER", "the register that beta and gamma apply to (default: the smallest)"),
    "threshold": ("N", "find the violations that take the population to N (default: 10%% up and down)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_estimate_options(parser)
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for index.html and the tables"
    )
    parser.add_argument("--json", action="store_true", help="print the estimate as one JSON object")
    group = parser.add_argument_group("doubts about the assumptions")
    for name, (metavar, explanation) in _DOUBTS.items():
        group.add_argument(f"--{name}", metavar=metavar, help=explanation)


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from popsize.analysis.findings import Doubts, Findings
    from popsize.estimation import estimate
    from popsize.publishing.notebook import Notebook
    from popsize.publishing.single import publish_page

    options = given_options(args)
    doubts = {name: value for name in _DOUBTS if (value := getattr(args, name)) is not None}
    settings = Notebook.bundled("analyse").defaults | options | doubts
    # Bad input, or a table without an estimate, ends the command before a kernel starts.
    checked = Doubts.checked(**{name: settings[name] for name in _DOUBTS})
    # A search starts from independence, so that model shows as much without searching twice.
    quick = {**options, "model": "independence", "interval": "none"}
    result = estimate(args.file, **(options if args.json or "model" in options else quick))
    Findings(result, checked, settings["replicates"], settings["seed"])
    # As lists, names reach the notebook as they are, brackets and quotes included.
    for name in options.keys() & LISTS:
        options[name] = [part for part in options[name].split(",") if part.strip()]
    page = publish_page("analyse", {"file": args.file, **options, **doubts}, args.out)
    if args.json:
        print(json.dumps({**result.summary(), "report": str(page)}, indent=2, allow_nan=False))
    else:
        found = pd.read_csv(page.parent / "results" / "estimate.csv").iloc[0]
        print(f"Population {found['population']:,.0f} ({found['missed']:,.0f} missed). Report: {page}")
