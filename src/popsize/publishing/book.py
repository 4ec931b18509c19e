"""Building the book: run the chapters that changed, render them, and only then replace the last build."""

# mypy: allow-untyped-calls
import time
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any

import joblib
import nbformat

from popsize.errors import PopsizeError, unknown_name
from popsize.paths import compendium, write_file
from popsize.publishing import execution, folders, pages, provenance, rendering
from popsize.publishing.execution import EXECUTED, tell
from popsize.publishing.notebook import Notebook, book_config, book_notebooks, book_sources, named_files
from popsize.publishing.settings import mapping
from popsize.publishing.workspace import Workspace


def build(out: str | Path, settings: Mapping[str, Any], *, for_quarto: bool = False) -> Path:
    """Leave the book in `out`/report and its tables in `out`/results, and return its first page.

    `settings` maps a chapter to its parameters, or a parameter to its value in every chapter that has it.
    With `for_quarto` Quarto is the caller: all is made ready for it in `out`/report but the web pages.
    """
    config, sources, notebooks = book_config(), book_sources(), book_notebooks()
    parameters = _parameters(notebooks, settings)
    quarto = None if for_quarto else rendering.find_quarto()
    renderer = "Quarto" if for_quarto else rendering.renderer(quarto)
    if "provenance" in notebooks:
        parameters["provenance"] = {
            "changed": {name: given for name, given in parameters.items() if given},
            "commit": provenance.commit(),
            "inputs": folders.checksums({path.name: path for path in sources} | named_files(parameters)),
            "renderer": renderer,
        }
    with Workspace(out, "book").guard(_foreseen(notebooks), named_files(parameters).values()) as space:
        runs = _run_chapters(notebooks, parameters, space)
        made = _outputs(runs)
        markdown = {path.relative_to(compendium()).as_posix(): _markdown(path, runs) for path in sources}
        styles = folders.listing(compendium() / "book") | {"bib": compendium() / "references.bib"}
        key = folders.digest(
            config, markdown, renderer, provenance.library(), folders.checksums(styles | made)
        )
        stage = space.records / "stage"
        if not folders.is_sealed(stage, key):
            tell(f"Rendering with {renderer}" + ("" if quarto or for_quarto else ", in place of Quarto"))
            with folders.replacing(stage, space.scratch) as draft:
                folders.copy(_under("figures/", made), draft)
                rendering.pdf(config, markdown, draft)
                if for_quarto:
                    for source in (name for name in markdown if name.endswith(".ipynb")):
                        write_file(draft / "site" / source, rendering.as_notebook(markdown[source]))
                elif quarto:
                    rendering.quarto_site(quarto, config, markdown, draft)
                else:
                    rendering.pandoc_site(config, markdown, draft)
                folders.seal(draft, key)
        else:
            tell(f"The pages, rendered with {renderer}, are up to date")
        executed = {f"notebooks/{name}.ipynb": folder / EXECUTED for name, folder in runs.items()}
        report = folders.listing(stage / "site", "report/") | {"report/report.pdf": stage / "report.pdf"}
        report |= {f"report/{name}": path for name, path in _under("figures/", made).items()}
        for name, path in (_under("results/", made) | executed).items():
            report[f"report/downloads/{Path(name).name}"] = path
        space.deliver(made | executed | report)
        return space.out / "report" / "index.html"


def _foreseen(notebooks: Mapping[str, Notebook]) -> list[str]:
    """The files of the book whose names are known before it is built."""
    made = [name for notebook in notebooks.values() for name in notebook.outputs]
    made += [f"notebooks/{name}.ipynb" for name in notebooks]
    site = [path.relative_to(compendium()).with_suffix(".html").as_posix() for path in book_sources()]
    site += [name if name.startswith("figures/") else f"downloads/{Path(name).name}" for name in made]
    return [*made, *(f"report/{name}" for name in [*site, "report.pdf"])]


def _parameters(notebooks: Mapping[str, Notebook], settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    chapters = {name: notebook for name, notebook in notebooks.items() if name != "provenance"}
    known = [*chapters, *sorted({name for notebook in chapters.values() for name in notebook.defaults})]
    for name in settings:
        if name not in known:
            raise unknown_name("chapter or parameter", name, known)
    return {
        name: notebook.checked(
            {key: value for key, value in settings.items() if key in notebook.defaults}
            | mapping(name, settings.get(name))
        )
        for name, notebook in chapters.items()
    }


def _run_chapters(
    notebooks: Mapping[str, Notebook], parameters: Mapping[str, dict[str, Any]], space: Workspace
) -> dict[str, Path]:
    """Bring each chapter's folder up to date, as soon as those that it needs are."""
    library = provenance.library()
    runs = {name: space.records / "chapters" / name for name in notebooks}

    def run(name: str) -> str:
        notebook, started = notebooks[name], time.monotonic()
        inputs = _under("results/", _outputs({need: runs[need] for need in notebook.needs if need in runs}))
        key = notebook.key(parameters[name], library, inputs)
        if folders.is_sealed(runs[name], key):
            return "up to date"
        tell(f"  {name}: running")
        with folders.replacing(runs[name], space.scratch) as draft:
            folders.copy(inputs, draft)
            execution.execute(notebook, parameters[name], draft, name, Path.cwd())
            for borrowed, original in inputs.items():
                if (draft / borrowed).read_bytes() == original.read_bytes():
                    (draft / borrowed).unlink()
            folders.seal(draft, key)
        return f"done in {time.monotonic() - started:.0f} s"

    unfinished, running = list(notebooks), dict[Future[str], str]()
    with execution.threads(joblib.cpu_count()) as pool:
        while unfinished:
            for name in unfinished:
                if name not in running.values() and not {*notebooks[name].needs} & {*unfinished}:
                    running[pool.submit(run, name)] = name
            if not running:
                raise PopsizeError(f"These notebooks wait for each other's results: {', '.join(unfinished)}.")
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                unfinished.remove(name := running.pop(future))
                tell(f"[{len(runs) - len(unfinished)}/{len(runs)}] {name}: {future.result()}")
    return runs


def _outputs(runs: Mapping[str, Path]) -> dict[str, Path]:
    """The tables and figures of these chapters. A name belongs to one chapter only."""
    made: dict[str, Path] = {}
    for chapter, folder in runs.items():
        for name, path in _under(("results/", "figures/"), folders.listing(folder)).items():
            if made.setdefault(name, path) != path:
                raise PopsizeError(
                    f"Both {made[name].parents[1].name} and {chapter} write {name}. Rename one."
                )
    return made


def _under(prefix: str | tuple[str, ...], paths: Mapping[str, Path]) -> dict[str, Path]:
    return {name: path for name, path in paths.items() if name.startswith(prefix)}


def _markdown(source: Path, runs: Mapping[str, Path]) -> str:
    if source.suffix != ".ipynb":
        return source.read_text("utf-8")
    folder = runs[source.stem]
    executed = nbformat.read(folder / EXECUTED, as_version=4)
    return pages.page(executed) + pages.downloads(source.stem, folders.listing(folder / "results"))
