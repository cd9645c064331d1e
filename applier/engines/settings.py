"""How to reach a target."""

from collections.abc import Mapping
from typing import Literal

import msgspec

from outbox.common.postgres import Address

EngineName = Literal["postgres", "mysql", "mssql", "oracle"]
SslMode = Literal["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]


class TargetSettings(msgspec.Struct, frozen=True):
    """The connection to a target. The driver's default applies to each empty field."""

    engine: EngineName = "postgres"
    host: str = ""
    port: str = ""
    database: str = ""
    username: str = ""
    password: str = ""
    schema: str | None = None
    ssl_mode: SslMode | None = None
    ssl_ca: str = ""
    sync_commit: bool = False
    prepared_statements: bool = True
    # Further libpq parameters.
    options: Mapping[str, str] = {}

    def __repr__(self) -> str:
        port = f":{self.port}" if self.port else ""
        return f"{self.host or 'localhost'}{port}/{self.database}"

    def postgres_address(self) -> Address:
        parameters = {
            "host": self.host,
            "port": self.port,
            "dbname": self.database,
            "user": self.username,
            "password": self.password,
            "sslmode": self.ssl_mode,
            "sslrootcert": self.ssl_ca,
            **self.options,
        }
        given = {name: value for name, value in parameters.items() if value}
        return Address(given, self.prepared_statements)
