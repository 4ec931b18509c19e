"""Lines that tell the user how the work goes."""

import sys


def tell(news: str) -> None:
    """Write a line to standard error, over the progress bar if there is one."""
    sys.stderr.write(f"\r{news:79}\n" if sys.stderr.isatty() else f"{news}\n")
    sys.stderr.flush()
