"""What a user can tell the reader when a file does not say it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from wormfit.errors import bad, quote, require_known


@dataclass(frozen=True)
class Options:
    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # ours: theirs
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    by: str | None = None  # the heading whose values stand as sites

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise bad("--decimal", f"got {quote(self.decimal)}.", "Give the decimal mark: . or ,")
        if self.date_order is not None:
            require_known("--date-order", "order", self.date_order, ("dmy", "mdy"))
        try:
            b"a".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise bad("--encoding", f"unknown encoding {quote(self.encoding)}.", "Name one such as cp1250.") from None
