"""From separate register extracts to one row per person: linkage, its error, and duration of residence."""

from popsize.registers.allowance import LinkageAllowance, allow_for_linkage
from popsize.registers.linkage import Linkage, link
from popsize.registers.quality import LinkageQuality, read_linkage_quality
from popsize.registers.residence import residence_duration

__all__ = [
    "Linkage",
    "LinkageAllowance",
    "LinkageQuality",
    "allow_for_linkage",
    "link",
    "read_linkage_quality",
    "residence_duration",
]
