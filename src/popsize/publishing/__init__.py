"""Notebooks in, pages out: what a notebook calls to show its results, and what runs and renders it."""

from popsize.display import text
from popsize.publishing import values
from popsize.publishing.chapter import Chapter

__all__ = ["Chapter", "text", "values"]
