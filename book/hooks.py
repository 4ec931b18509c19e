"""What a bare `quarto render` calls, so that it shows executed notebooks and leaves the committed ones clean.

before      bring the chapters up to date with papermill, as `popsize report` does
substitute  as an ipynb filter, hand Quarto the executed chapter in place of the committed one
after       add the figures, downloads, PDF and manual to the website

Quarto may start this in any Python, so it imports popsize only once it has found an environment that has it.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).resolve()
ROOT = HERE.parents[1]
WORK = ROOT / "build" / ".quarto-input"


def before() -> None:
    python = sys.executable
    if not find_spec("popsize"):
        subprocess.run(["make", "setup"], cwd=ROOT, check=True)
        python = str(ROOT / ".venv" / "bin" / "python")
    if subprocess.run(
        [python, HERE, "execute"], env=os.environ | {"PYTHONPATH": str(ROOT / "src")}
    ).returncode:
        sys.exit(1)
    # Quarto reuses a filter's output until the filter's time changes, by the second.
    os.utime(HERE, (time.time(), max(time.time(), HERE.stat().st_mtime + 1)))


def execute() -> None:
    from popsize.errors import PopsizeError
    from popsize.publishing.book import build

    try:
        build(WORK, {}, for_quarto=True)
    except PopsizeError as error:
        sys.exit(str(error))


def substitute() -> None:
    def title(notebook: bytes) -> str:
        return "".join(json.loads(notebook)["cells"][0]["source"]).splitlines()[0]

    committed = sys.stdin.buffer.read()
    executed = {title(path.read_bytes()): path.read_bytes() for path in WORK.glob("report/notebooks/*.ipynb")}
    sys.stdout.buffer.write(executed.get(title(committed), committed))


def after() -> None:
    site = Path(os.environ["QUARTO_PROJECT_OUTPUT_DIR"])

    def rendered_by_quarto(folder: str, names: list[str]) -> list[str]:
        pages = [name for name in names if name.endswith((".html", ".ipynb"))]
        return [] if Path(folder).name in ("docs", "downloads") else pages

    shutil.copytree(WORK / "report", site, ignore=rendered_by_quarto, dirs_exist_ok=True)


if __name__ == "__main__":
    {step.__name__: step for step in (before, execute, substitute, after)}[sys.argv[1]]()
