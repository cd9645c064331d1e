"""The commands `init` and `schema`, which help to write a configuration and mappings."""

from typing import Annotated, Literal

import typer

from rowcast.config.options import Options


def init(options: Options) -> None:
    """Save the flags in rowcast.json, for later commands."""
    from rowcast.config.first_file import write_first_file

    print(*write_first_file(options), sep="\n")


def schema(
    name: Annotated[
        Literal["config", "mapping"],
        typer.Argument(metavar="config|mapping", help="The kind of file."),
    ],
) -> None:
    """Print a JSON Schema, for an editor to check files with."""
    from rowcast.config.json_schemas import schema_text

    print(schema_text(name), end="")


COMMANDS = (init, schema)
