"""One notebook as one self-contained page."""

# mypy: allow-untyped-calls
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nbformat

from popsize.paths import compendium
from popsize.publishing import execution, folders, inputs, kernels, pages, rendering
from popsize.publishing.notebook import Notebook
from popsize.publishing.workspace import Workspace


def render_run(notebook: Notebook, folder: Path, cwd: Path, closing: str = "") -> list[str]:
    """Write index.html from the executed notebook in `folder`, and return what is wrong with the page."""
    executed = nbformat.read(folder / execution.EXECUTED, as_version=4)
    faults = rendering.single_page(f"{pages.page(executed)}\n{closing}", folder, [notebook.folder, cwd])
    # The book's own chapters refer to each other, and building the book checks that.
    return [] if notebook.folder == (compendium() / "notebooks").resolve() else faults


def guard_page(name: str, parameters: Mapping[str, Any], out: str | Path) -> Workspace:
    """Refuse an `out` in which `publish_page` would replace the user's files. Nothing is written."""
    names = ["index.html", *Notebook.bundled(name).outputs]
    return Workspace(out, "page").guard(names, inputs.named(parameters).values())


def publish_page(name: str, parameters: Mapping[str, Any], out: str | Path) -> Path:
    """Run one of the bundled notebooks, and return its page `out`/index.html.

    Tables go to `out`/results and figures to `out`/figures. If anything fails, `out` stays as it was.
    """
    notebook, space = Notebook.bundled(name), guard_page(name, parameters, out)
    changed = notebook.changed(parameters)
    with space, kernels.threads(1, notebook.imports) as pool:
        pool.submit(execution.execute, notebook, changed, space.scratch, name, Path.cwd()).result()
        render_run(notebook, space.scratch, Path.cwd())
        made = folders.listing(space.scratch)
        del made[execution.EXECUTED]
        space.deliver(made)
    return space.out / "index.html"
