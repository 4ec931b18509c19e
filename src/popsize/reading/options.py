"""What the caller said about a source."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """The arguments of `read` that concern columns and cells, checked and in one form."""

    registers: tuple[str, ...]
    covariates: tuple[str, ...]
    numeric: tuple[str, ...]
    count: str | None
    id: str | None
    decimal: str | None
    missing: tuple[str, ...] | None
    not_in: frozenset[str]  # folded
