"""`make generated`: writes the SQL schema, the JSON Schemas and two reference pages from the code."""

import re
from contextlib import closing
from typing import Literal, get_args, get_origin

from typer.main import get_command

from applier.mapping.transforms.functions import GROUPS, TRANSFORMS
from applier.mapping.values.json_values import to_json
from outbox.migrate import migrations
from rowcast.cli import app
from rowcast.commands.guide import EXAMPLES, command_named
from rowcast.commands.guide import GROUPS as GROUPS_OF_COMMANDS
from rowcast.config.json_schemas import SCHEMA_NAMES, schema_text
from tests.support.rig import ROOT
from tests.support.targets.postgres import Postgres

_HEADING = (
    "-- The whole outbox schema, to read. `make generated` writes it from the migrations.\n\n"
)
_NOISE = re.compile(r"^(--.*|SET .*|SELECT pg_catalog.*|\\.*)\n", re.M)


def full_schema(database):
    dump = database.tool("pg_dump", "--schema-only", "--no-owner", "--schema", "rowcast")
    return _HEADING + re.sub(r"\n{3,}", "\n\n", _NOISE.sub("", dump)).strip() + "\n"


_TRANSFORMS_HEADING = """# Transforms

`make generated` writes this page from the code, and the tests run its examples.
[Mappings](mappings.md#transforms) has the syntax.
"""


def transform_reference():
    lines = [_TRANSFORMS_HEADING]
    for group in GROUPS:
        lines += [
            f"## {group.__doc__}\n",
            "| Call | Other names | What it does | Example |",
            "|---|---|---|---|",
        ]
        for transform in (t for t in TRANSFORMS if t.function.__module__ == group.__name__):
            others = ", ".join(f"`{name}`" for name in transform.names[1:])
            examples = (
                f"`{to_json(v)}` `{call}` → `{to_json(r)}`" for v, call, r in transform.examples
            )
            lines.append(
                f"| `{transform.usage}` | {others} | {transform.function.__doc__} | "
                f"{'; '.join(examples)} |"
            )
        lines.append("")
    return "\n".join(lines)


_COMMANDS_HEADING = """# Commands

`make generated` writes this page from the code. `rowcast COMMAND --help` says the same.
[How Rowcast works](concepts.md) explains relay, outbox, applier and ledger.
[Configuration](configuration.md#exit-status) lists the exit statuses.
"""


def _choices(name, command):
    """The values of a `Literal` in the parameter's annotation."""
    kinds = [command.callback.__wrapped__.__annotations__[name]]
    for kind in kinds:
        if get_origin(kind) is Literal:
            return get_args(kind)
        kinds += get_args(kind)
    return None


def _option_rows(command, parameters):
    lines = ["| Option | Variable | Meaning |", "|---|---|---|"]
    for each in parameters:
        is_argument = each.param_type_name == "argument"
        names = " / ".join([*each.opts, *each.secondary_opts])
        usage = each.metavar if is_argument else f"{names} {each.metavar or ''}".strip()
        choices = None if is_argument else _choices(each.name, command)
        text = (each.help or "") + (f" One of {', '.join(choices)}." if choices else "")
        text += f" Default: {each.default}." if each.default else ""
        variable = f"`{each.envvar}`" if each.envvar else ""
        lines.append(f"| `{usage.replace('|', ' or ')}` | {variable} | {text.strip()} |")
    return [*lines, ""] if parameters else []


def command_reference():
    root = get_command(app)
    plain = command_named(root, "check")
    names = {each.name for each in plain.params}
    lines = [_COMMANDS_HEADING, "## Options of most commands\n", *_option_rows(plain, plain.params)]
    for title, group in GROUPS_OF_COMMANDS.items():
        lines.append(f"## {title}\n")
        for name in group:
            command = command_named(root, name)
            lines += [f"### `{name}`\n", f"{command.help} For example: `{EXAMPLES[name]}`\n"]
            lines += _option_rows(
                command, [each for each in command.params if each.name not in names]
            )
    return "\n".join(lines)


def files_from_the_code():
    """Those that need no server to write."""
    pages = {"docs/transforms.md": transform_reference(), "docs/commands.md": command_reference()}
    return pages | {f"schemas/{kind}.json": schema_text(kind) for kind in SCHEMA_NAMES}


if __name__ == "__main__":
    for path, text in files_from_the_code().items():
        (ROOT / path).write_text(text)
    with closing(Postgres()) as server, closing(server.new_database()) as database:
        database.psql("".join(migration.sql("rowcast") for migration in migrations()))
        (ROOT / "sql" / "schema.sql").write_text(full_schema(database))
