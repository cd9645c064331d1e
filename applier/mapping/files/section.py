"""`Section`: checked access to the keys of a mapping file's JSON."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from applier.mapping.files.keys import COMMENTS, KnownKeys
from applier.mapping.spec import Problem
from applier.schema.tables import Names
from outbox.common.errors import UsageError
from outbox.common.json_files import suggestion
from outbox.ids import replace_unstorable

_TYPE_NAMES = {
    str: "text",
    bool: "true or false",
    int: "a whole number",
    dict: "an object",
    list: "a list",
}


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

    def get(self, key: str, expected: type, default: Any = None) -> Any:
        """Return the value of `key` if it has the `expected` type, and otherwise `default`.

        Null and "" count as missing, because editors write them for a key that is not set.
        """
        value = self.data.get(key)
        if value is None or value == "":
            return default
        if not isinstance(value, expected):
            self.report(key, f"This must be {_TYPE_NAMES[expected]}.")
            return default
        return value

    def choice(self, known: KnownKeys, key: str) -> Any:
        """Return the value of `key`, which must be one of its choices. The first is the default."""
        choices = known[key].schema["enum"]
        default = choices[0]
        value = self.get(key, str, default)
        if value not in choices:
            self.report(
                key, f'"{value}" is not one of {", ".join(choices)}.{suggestion(value, choices)}'
            )
            return default
        return value

    def names(self, key: str) -> Names:
        """Read a column name, or a list of them."""
        names = as_list(self.data.get(key) or [])
        are_names = all(isinstance(name, str) and name for name in names)
        if not are_names or len(set(names)) < len(names):
            self.report(key, "This must be a column's name, or a list of different ones.")
            return ()
        return tuple(name for name in names if self.usable_name(key, name))

    def usable_name(self, key: str, name: str) -> bool:
        """Whether `name` can be an SQL name. Reports a problem if not."""
        _, unstorable_count = replace_unstorable(name)
        if not name or unstorable_count:
            self.report(key, f"{name!r} cannot be a name in SQL. Choose another.")
            return False
        return True

    def warn_of_unknown_keys(self, known: KnownKeys) -> None:
        for key in self.data:
            is_comment = key in COMMENTS or key.startswith(("_", "$"))
            if key not in known and not is_comment:
                self.report(key, f"This key is unknown.{suggestion(key, known)}", fatal=False)

    def _place(self, key: str) -> str:
        return ".".join(part for part in (self.place, key) if part)


def as_list(value: Any) -> list[Any]:
    """For the keys that take either a list or a single value."""
    return value if isinstance(value, list) else [value]
