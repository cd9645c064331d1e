"""`Rules`: the settings that are stored with each version of the mappings."""

from typing import Any

import msgspec

from applier.mapping.files.choice import KindChoice
from applier.mapping.files.mapping_set import JsonTable, Unmatched
from applier.mapping.spec import Inference
from outbox.mappings import StoredVersion


class Rules(msgspec.Struct, frozen=True, omit_defaults=True):
    json_table: JsonTable
    unmatched: Unmatched
    backfill: bool
    # Set if a new kind of document gets a mapping of its own.
    inference: Inference | None = None
    kinds: KindChoice = KindChoice()
    # SQL tests whether this key is there at all.
    many_databases: bool = False
    # By file name, the paths that are excluded because the user has taken their columns out.
    removed: dict[str, list[str]] = {}
    # The inferred files that the user deleted before the job ever had them.
    deleted_files: list[str] = []
    # By table, the columns whose type a person wrote, in mappings that otherwise change no value.
    converted: dict[str, list[str]] = {}

    @classmethod
    def of(cls, stored: StoredVersion) -> "Rules":
        return msgspec.convert(stored.rules, cls)

    def as_json(self) -> dict[str, Any]:
        builtins: dict[str, Any] = msgspec.to_builtins(self)
        return builtins
