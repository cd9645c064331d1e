"""`Section`: checked access to the keys of a mapping file's JSON."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from applier.mapping.files.keys import COMMENTS, Keys
from applier.mapping.spec import Problem
from applier.schema.tables import Names
from outbox.common.errors import UsageError
from outbox.common.json_files import suggestion
from outbox.ids import replace_unstorable

_TYPE_NAMES = {str: "text", bool: "true or false", dict: "an object", list: "a list"}
_TYPE_NAMES[int] = "a whole number"


@dataclass
class Section:
    """One JSON object of a mapping file, and its place in that file.

    A bad value is added to `problems` instead of raising, so one run reports every mistake.
    """

    data: dict[str, Any]
    file: str
    place: str
    problems: list[Problem]

    def report(self, key: str, message: str, *, fatal: bool = True) -> None:
        self.problems.append(Problem(self.file, self._place(key), message, fatal))

    @contextmanager
    def reporting(self, key: str) -> Iterator[None]:
        """Report a `UsageError` raised in the block as a problem with `key`."""
        try:
            yield
        except UsageError as error:
            self.report(key, str(error))

    def within(self, key: str, data: Any) -> "Section":
        """Wrap `data` as the section nested under `key`."""
        if not isinstance(data, dict):
            self.report(key, "This must be an object.")
            data = {}
        return Section(data, self.file, self._place(key), self.problems)

    def section(self, key: str) -> "Section":
        return self.within(key, self.get(key, dict, {}))

    def get(self, key: str, kind: type, default: Any = None) -> Any:
        """Return the value of `key` if it is a `kind`, and otherwise `default`.

        Null and "" count as missing, because editors write them for a key that is not set.
        """
        value = self.data.get(key)
        if value is None or value == "":
            return default
        if not isinstance(value, kind):
            self.report(key, f"This must be {_TYPE_NAMES[kind]}.")
            return default
        return value

    def choice(self, known: Keys, key: str) -> Any:
        """Return the value of `key`, which must be one of its choices. The first is the default."""
        choices = known[key][1]["enum"]
        value = self.get(key, str, choices[0])
        if value not in choices:
            self.report(
                key, f'"{value}" is not one of {", ".join(choices)}.{suggestion(value, choices)}'
            )
            return choices[0]
        return value

    def names(self, key: str) -> Names:
        """Read a column name, or a list of them."""
        value = self.data.get(key) or []
        names = value if isinstance(value, list) else [value]
        if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(
            names
        ):
            self.report(key, "This must be a column's name, or a list of different ones.")
            return ()
        return tuple(name for name in names if self.usable_name(key, name))

    def usable_name(self, key: str, name: str) -> bool:
        """Whether `name` can be an SQL name. Reports a problem if not."""
        if not name or replace_unstorable(name)[1]:
            self.report(key, f"{name!r} cannot be a name in SQL. Choose another.")
            return False
        return True

    def only(self, known: Keys) -> None:
        """Warn about keys other than the `known` ones and comments."""
        for key in self.data:
            if key not in (*known, *COMMENTS) and not key.startswith(("_", "$")):
                self.report(key, f"This key is unknown.{suggestion(key, known)}", fatal=False)

    def _place(self, key: str) -> str:
        return ".".join(filter(None, (self.place, key)))
