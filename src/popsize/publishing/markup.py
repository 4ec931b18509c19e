"""Text and data frames as Markdown in which nothing that came from data is markup."""

from popsize.display import Formats, table, text

__all__ = ["Formats", "table", "text"]
