"""What a reader says about a recording, beside its counts."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Report:
    keys: dict[str, Any]  # They name the same file from any folder. Inline counts have none.
    rows: int = 0
    seconds: float | None = None  # None if the file has no times.
    read_as: str = "packets in each slot"
    doubts: list[str] = field(default_factory=list)  # Each becomes a warning.
