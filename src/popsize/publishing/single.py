"""One notebook as one self-contained page."""

# mypy: allow-untyped-calls
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nbformat

from popsize.publishing import execution, folders, pages, rendering
from popsize.publishing.notebook import Notebook, named_files
from popsize.publishing.workspace import Workspace


def render_run(folder: Path, closing: str = "") -> None:
    """Write index.html from the executed notebook in `folder`, and some closing Markdown."""
    executed = nbformat.read(folder / execution.EXECUTED, as_version=4)
    rendering.single_page(f"{pages.page(executed)}\n{closing}", folder)


def guard_page(name: str, parameters: Mapping[str, Any], out: str | Path) -> Workspace:
    """Refuse an `out` in which `publish_page` would replace the user's files. Nothing is written."""
    names = ["index.html", *Notebook.bundled(name).outputs]
    return Workspace(out, "page").guard(names, named_files(parameters).values())


def publish_page(name: str, parameters: Mapping[str, Any], out: str | Path) -> Path:
    """Run one of the bundled notebooks, and return its page `out`/index.html.

    Tables go to `out`/results and figures to `out`/figures. If anything fails, `out` stays as it was.
    """
    notebook = Notebook.bundled(name)
    checked = notebook.checked(parameters)
    with guard_page(name, parameters, out) as space, execution.threads(1) as pool:
        pool.submit(execution.execute, notebook, checked, space.scratch, name, Path.cwd()).result()
        render_run(space.scratch)
        made = folders.listing(space.scratch)
        del made[execution.EXECUTED]
        space.deliver(made)
        return space.out / "index.html"
