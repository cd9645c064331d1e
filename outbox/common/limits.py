"""How large things may be."""

from typing import Annotated

import msgspec

Positive = Annotated[int, msgspec.Meta(gt=0)]


class Limits(msgspec.Struct, frozen=True):
    """The configuration's `limits` section."""

    document_bytes: Positive = 32 << 20
    # Python's own stack sets the ceiling.
    nesting: Annotated[int, msgspec.Meta(gt=0, le=400)] = 200
    rows_per_document: Positive = 1_000_000
    file_bytes: Positive = 8 << 20

    def too_large(self) -> str:
        return (
            f"the document is larger than the limit of {self.document_bytes:,} bytes; "
            "raise limits.document_bytes"
        )
