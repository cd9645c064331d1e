"""How `--help` and the command reference present the commands: in groups, each with an example."""

import re
from typing import Any

from typer.core import TyperGroup

# By each group's title: its commands, each with the arguments of its example.
GROUPS = {
    "Start": {
        "demo": "demo",
        "init": "init --source http://localhost:5984/shop",
        "run": "run --infer --source http://localhost:5984/shop",
    },
    "Look": {
        "status": "status --watch",
        "show": "show order::1",
        "console": "console --port 8484",
        "sql": "sql -c 'SELECT count(*) FROM orders'",
        "db": "db --port 5433",
    },
    "Prove and repair": {
        "verify": "verify --deep",
        "resync": "resync",
        "failed": "failed --doc-id order::1",
        "retry": "retry --doc-id order::1",
        "discard": "discard --doc-id order::1",
    },
    "Design the tables": {
        "infer": "infer --source shop.json --kind-by type",
        "validate": "validate --sample shop.json",
        "check": "check",
        "plan": "plan",
        "ddl": "ddl --engine mysql",
        "mappings push": "mappings push --create-tables",
        "mappings pull": "mappings pull",
        "mappings revert": "mappings revert 3",
        "mappings log": "mappings log",
        "schema": "schema mapping",
    },
    "Manage jobs": {
        "pause": "pause --job default",
        "resume": "resume --job default",
        "jobs rename": "jobs rename default shop",
        "jobs remove": "jobs remove shop --drop-tables",
    },
    "Run the parts separately": {
        "relay": "relay --source http://localhost:5984/shop",
        "apply": "apply --workers 4",
        "migrate": "migrate",
        "release": "release --node applier-1a2b3c4d",
    },
    "Other": {"copy": "copy plan.json --extract-only"},
}


def _examples() -> dict[str, str]:
    examples = {}
    for group in GROUPS.values():
        for name, arguments in group.items():
            examples[name] = f"rowcast {arguments}"
    return examples


EXAMPLES = _examples()


def command_named(root: Any, name: str) -> Any:
    """Find a command by its words, such as "mappings push"."""
    command = root
    for word in name.split():
        command = command.commands[word]
    return command


class MainGroup(TyperGroup):
    def invoke(self, context: Any) -> Any:
        """A usage error may quote an argument, such as a URL whose flag was forgotten."""
        try:
            return super().invoke(context)
        except Exception as error:
            message = getattr(error, "message", None)
            if isinstance(message, str):
                vars(error)["message"] = re.sub(r"://.*@", "://…@", message)
            raise

    def format_commands(self, _: Any, formatter: Any) -> None:
        width = max(map(len, EXAMPLES))
        for title, names in GROUPS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(width), command_named(self, name).help) for name in names]
                )
