"""What is left to do for a foreign key that is added after a table's first load.

The job's record in the target has it. The table's comment tells people too, and is where earlier
releases kept it.
"""

import re
from typing import Literal, NamedTuple

_TO_ADD = "Its foreign key is added when the first load has caught up."
_TO_VALIDATE = "Its foreign key has yet to be validated."
_CODE = re.compile(r"\[rowcast:(?P<stage>add_key|validate_key) ?(?P<constraint>.*)\]\Z", re.DOTALL)
# Earlier releases wrote these, with no code. The second ends with the constraint's name.
_UNCODED_ADD = "Rowcast adds this table's foreign key when the first load has caught up."
_UNCODED_VALIDATE = "Rowcast has yet to validate the foreign key "


class PendingKey(NamedTuple):
    """A foreign key that is still to be added, or has been added and is still to be validated."""

    stage: Literal["add_key", "validate_key"]
    constraint: str = ""

    def as_comment(self) -> str:
        if self.stage == "add_key":
            return f"{_TO_ADD} [rowcast:add_key]"
        return f"{_TO_VALIDATE} [rowcast:validate_key {self.constraint}]"


KEY_TO_ADD = PendingKey("add_key")


def key_in_comment(comment: str) -> PendingKey | None:
    code = _CODE.search(comment)
    if code and code["stage"] == "validate_key":
        return PendingKey("validate_key", code["constraint"])
    if code or comment == _UNCODED_ADD:
        return KEY_TO_ADD
    if comment.startswith(_UNCODED_VALIDATE):
        return PendingKey("validate_key", comment.removeprefix(_UNCODED_VALIDATE))
    return None


def owners_words(comment: str) -> str:
    """What is left of a comment that has a pending key, without Rowcast's part."""
    code = _CODE.search(comment)
    if code is None:
        return ""
    before_code = comment[: code.start()].rstrip()
    return before_code.removesuffix(_TO_ADD).removesuffix(_TO_VALIDATE).rstrip()
