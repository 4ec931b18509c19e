"""Running the book's chapters side by side, each as soon as those that it needs are done."""

import functools
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from pathlib import Path
from typing import Any

import joblib

from popsize.errors import PopsizeError
from popsize.progress import progress
from popsize.publishing import execution, folders, kernels
from popsize.publishing.inputs import Keys
from popsize.publishing.news import tell
from popsize.publishing.notebook import Notebook
from popsize.publishing.workspace import Workspace


class Schedule:
    """The chapters of one build. `runs` has the folder of each, among the records of the workspace."""

    def __init__(
        self,
        notebooks: Mapping[str, Notebook],
        parameters: Mapping[str, dict[str, Any]],
        keys: Keys,
        space: Workspace,
    ) -> None:
        self.runs = {name: space.records / "chapters" / name for name in notebooks}
        self._notebooks, self._parameters, self._keys, self._space = notebooks, parameters, keys, space
        self._share_done = dict.fromkeys(notebooks, 0.0)

    def run(self, weights: Mapping[str, float]) -> None:
        """Bring every chapter up to date. The heaviest start first, so that no core idles at the end."""
        weight = {name: weights.get(name, 1) for name in self._notebooks}
        imports = dict.fromkeys(name for notebook in self._notebooks.values() for name in notebook.imports)
        with kernels.threads(joblib.cpu_count(), imports) as pool:
            for _ in progress(self._steps(pool, weight), "The book, per cent", 100, size=lambda step: step):
                pass

    def _steps(self, pool: Executor, weight: Mapping[str, float]) -> Iterator[int]:
        """Run the chapters, and yield every second how many per cent more of the work is done."""
        unfinished = sorted(weight, key=lambda name: -weight[name])
        running: dict[Future[str], str] = {}
        reported = 0
        while unfinished:
            for name in unfinished:
                if name not in running.values() and not {*self._notebooks[name].needs} & {*unfinished}:
                    running[pool.submit(self._update, name)] = name
            if not running:
                raise PopsizeError(f"These notebooks wait for each other's results: {', '.join(unfinished)}.")
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                unfinished.remove(name := running.pop(future))
                self._share_done[name] = 1
                tell(f"[{len(weight) - len(unfinished)}/{len(weight)}] {name}: {future.result()}")
            done = int(
                100 * sum(weight[name] * self._share_done[name] for name in weight) / sum(weight.values())
            )
            if done:  # before that there is no telling the time left
                yield done - reported
            reported = done

    def _update(self, name: str) -> str:
        notebook, parameters, started = self._notebooks[name], self._parameters[name], time.monotonic()
        needed = {need: self.runs[need] for need in notebook.needs if need in self.runs}
        tables = under("results/", outputs(needed))
        key = self._keys.key(notebook, parameters, tables)
        if folders.is_sealed(self.runs[name], key):
            return "up to date"
        tell(f"  {name}: running")
        with folders.replacing(self.runs[name], self._space.scratch) as draft:
            folders.copy(tables, draft)
            on_cell = functools.partial(self._share_done.__setitem__, name)
            execution.execute(notebook, parameters, draft, name, Path.cwd(), on_cell)
            for borrowed, original in tables.items():
                if (draft / borrowed).read_bytes() == original.read_bytes():
                    (draft / borrowed).unlink()
            folders.seal(draft, key)
        return f"done in {time.monotonic() - started:.0f} s"


def outputs(runs: Mapping[str, Path]) -> dict[str, Path]:
    """The tables and figures of these chapters. A name belongs to one chapter only."""
    made: dict[str, Path] = {}
    for chapter, folder in runs.items():
        for name, path in under(("results/", "figures/"), folders.listing(folder)).items():
            if made.setdefault(name, path) != path:
                raise PopsizeError(
                    f"Both {made[name].parents[1].name} and {chapter} write {name}. Rename one."
                )
    return made


def under(prefix: str | tuple[str, ...], paths: Mapping[str, Path]) -> dict[str, Path]:
    return {name: path for name, path in paths.items() if name.startswith(prefix)}
