"""How to reach an HTTP target."""

from collections.abc import Mapping

import msgspec


class HttpSettings(msgspec.Struct, frozen=True):
    # Without credentials, which are among the headers.
    target_url: str
    url_template: str = ""
    write_method: str = ""
    delete_method: str = "DELETE"
    headers: Mapping[str, str] = {}
    accept_self_signed_certs: bool = False
    ca_file: str | None = None
    timeout_seconds: float = 30.0
    concurrency: int = 32

    def __repr__(self) -> str:
        """Without the query, which often holds a key."""
        base, _, _query = self.target_url.partition("?")
        return base
