"""The command line. Each command is a module with `add_arguments` and `run`, light to import."""

import argparse
import errno
import io
import sys
from collections.abc import Sequence
from importlib import import_module

from popsize import PopsizeError, __version__

COMMANDS = {
    "estimate": "estimate the population from a table of linked registers",
    "analyse": "write a robustness report on a table of linked registers",
    "link": "link separate register extracts into one table",
    "report": "run the notebooks and render the book",
    "batch": "run a notebook over a grid of parameters",
}
_FULL = [errno.EDQUOT, errno.ENOSPC]
_BAD_PATH = [errno.EACCES, errno.EEXIST, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG]
_BAD_PATH += [errno.ENOENT, errno.ENOTDIR, errno.EPERM, errno.EROFS]
# What to do about an error of the system, and the exit status.
_REMEDIES: dict[int | None, tuple[str, int]] = {
    **dict.fromkeys(_FULL, ("The disk is full. Make room, and give the same command again.", 1)),
    **dict.fromkeys(_BAD_PATH, ("Check the path and its permissions.", 2)),
}


def main(argv: Sequence[str] | None = None) -> int:
    # Where JupyterLab is installed, importing jsonschema spends a second on this grammar, which we never use.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="popsize",
        description="Estimate how many people linked registers miss, and how robust that estimate is.",
        epilog="Exit status: 0 done, 1 a run failed, 2 bad input or options, 3 no estimate exists.",
    )
    parser.add_argument("--version", action="version", version=f"popsize {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # An abbreviated flag would stop working as soon as a later release added a similar one.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if arguments[:1] == [name]:
            module = import_module(f"popsize.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that a legacy console cannot show
    try:
        status = args.run(args) or 0
        sys.stdout.flush()
        return status
    except PopsizeError as error:
        print(f"popsize: {error}", file=sys.stderr)
        return error.exit_status
    except BrokenPipeError:
        return 0
    except OSError as error:
        remedy, status = _REMEDIES.get(error.errno, ("", 1))
        print(f"popsize: {error}. {remedy}".rstrip(), file=sys.stderr)
        return status
    except (KeyboardInterrupt, RuntimeError) as error:
        if isinstance(error, RuntimeError) and str(error) != "Query interrupted":  # DuckDB's word for Ctrl-C
            raise
        print("popsize: interrupted", file=sys.stderr)
        return 130
