"""What people wait for, in wall time, beside the first release on the same packages.

The first release is taken from this checkout's history. The answers of the two are compared first.
"""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.growth import SHARED, national
from benchmarks.timing import agree

ROOT, FIRST_RELEASE = Path(__file__).parents[1], "eb0b8a7"
LONGEST = {"15.csv": 90}  # seconds after which a run on this file is stopped, and has no time
TINY_RUNS = 10
# Times one call in a process of its own, without the imports and the reading.
TIMED = """
import json, sys, time, pandas as pd, popsize
frame = pd.read_csv(sys.argv[1])
registers = [name for name in frame if name.isupper()]
covariates = [name for name in frame if name not in [*registers, "count"]]
table = popsize.CaptureTable.from_frame(frame, registers, covariates)
popsize.fit(table).se
start = time.perf_counter()
result = popsize.fit(table, sys.argv[2]) if sys.argv[2:] else popsize.select(table)
print(json.dumps({"se": result.se, "population": result.population, "seconds": time.perf_counter() - start}))
"""


def people(registers, size=20_000, covariates=False):
    """Seeded people with unequal chances. Each covariate is recorded by only half of the registers."""
    generator = np.random.default_rng(1)
    traits = generator.integers([2, 3], size=(size, 2))
    odds = generator.uniform(-2, -0.5, registers) + generator.normal(0, 0.7, (size, 1))
    odds += covariates * traits @ generator.normal(0, 0.4, (2, registers))
    held = generator.random(odds.shape) < expit(odds)
    frame = pd.DataFrame(held.astype(int), columns=[f"R{i + 1}" for i in range(registers)])
    for i, name in enumerate(["sex", "age"] if covariates else []):
        frame[name] = pd.Series(traits[:, i]).where(held[:, i::2].any(axis=1))
    return frame[held.any(axis=1)].value_counts(dropna=False).reset_index()


def prepare(folder):
    """Writes the inputs, and returns each piece of work with Python's arguments and its repeats."""
    for registers in (11, 12, 15):
        people(registers).to_csv(folder / f"{registers}.csv", index=False)
    people(8, covariates=True).to_csv(folder / "missing.csv", index=False)
    for places in (30, 300):
        national(places)[0].to_frame().to_csv(folder / f"places{places}.csv", index=False)
    cells = [
        nbformat.v4.new_code_cell("size = 1", metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell("print(2 * size)"),
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(
        nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}), folder / "tiny.ipynb"
    )
    (folder / "grid.yml").write_text(f"notebook: tiny.ipynb\ngrid:\n  size: {list(range(TINY_RUNS))}\n")
    seven, command = str(ROOT / "examples/three-registers.csv"), ["-m", "popsize"]
    return {
        "estimate, seven rows": ([*command, "estimate", seven, "--json"], 7),
        "analyse, the same": ([*command, "analyse", seven, "--out", "OUT"], 3),
        **{
            f"estimate, {k} registers": ([*command, "estimate", f"{k}.csv", "--json"], 1)
            for k in (11, 12, 15)
        },
        "search, 8 registers and missing covariates": (["-c", TIMED, "missing.csv"], 1),
        **{f"fit, {n} municipalities": (["-c", TIMED, f"places{n}.csv", SHARED], 3) for n in (30, 300)},
        f"batch, {TINY_RUNS} tiny runs in turn": (
            [*command, "batch", "grid.yml", "--jobs", "1", "--out", "OUT"],
            1,
        ),
        "report": ([*command, "report", "--out", "OUT"], 1),
    }


def wait(checkout, folder, arguments):
    """The seconds that one run takes, and its JSON if it prints any."""
    arguments = [tempfile.mkdtemp(dir=folder) if part == "OUT" else part for part in arguments]
    longest = min((LONGEST[part] for part in arguments if part in LONGEST), default=None)
    environment = os.environ | {"PYTHONPATH": str(checkout / "src"), "POPSIZE_QUARTO": "0"}
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True, "timeout": longest}
    start = time.perf_counter()
    try:
        output = subprocess.run([sys.executable, *arguments], check=True, **options).stdout
    except subprocess.TimeoutExpired:
        return np.nan, {}
    answer = json.loads(output) if output.startswith("{") else {}
    return answer.get("seconds", time.perf_counter() - start), answer


def compare(name, old, new):
    """The same model and seed must give the same figures. A search that stalled may now do better."""
    if old and new and old.get("model") == new.get("model"):
        limits = [
            [answer.get("interval", {}).get(end, 1) for end in ("lower", "upper")] for answer in (old, new)
        ]
        agree(
            [new["population"], new["se"], *limits[1]], [old["population"], old["se"], *limits[0]], 1e-6, name
        )
        return "the same"
    return f"BIC {new['bic'] - old['bic']:+.1f}" if old and new else ""


def run():
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        packed = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
            archive.extractall(folder / "first", filter="data")
        checkouts = (folder / "first", ROOT)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", *(path / "src" for path in checkouts)], check=True
        )
        for work, (arguments, repeats) in prepare(folder).items():
            runs = [[wait(checkout, folder, arguments) for checkout in checkouts] for _ in range(repeats)]
            old, new = (statistics.median(seconds for seconds, _ in side) for side in zip(*runs, strict=True))
            answers = compare(work, runs[0][0][1], runs[0][1][1])
            rows.append(
                {"work": work, FIRST_RELEASE: old, "now": new, "times faster": old / new, "answers": answers}
            )
            print(rows[-1], file=sys.stderr)
    return pd.DataFrame(rows)
