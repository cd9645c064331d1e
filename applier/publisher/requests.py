"""The request that a row of the outbox becomes."""

import re
from typing import NamedTuple
from urllib.parse import quote

from applier.mapping.files.mapping_set import MappingSet, reshaping
from applier.mapping.rows.mapper import UNMATCHED, read_document
from applier.mapping.values.json_values import BadValue, to_json
from applier.mapping.values.scope import Scope
from applier.schema_changes.http_mappings import refuse_mappings_with_tables
from applier.settings import ApplierSettings
from outbox.changes import Claimed
from outbox.common.errors import DocumentError
from outbox.ids import unescape_key

PLACEHOLDER = re.compile(r"\{(?P<name>target_url|doc_id|channel)\}")


class HttpRequest(NamedTuple):
    method: str
    url: str
    body: bytes | None
    idempotency_key: str


class RequestBuilder:
    """Builds the HTTP request for each row, by the job's settings and mappings."""

    def __init__(self, settings: ApplierSettings, mappings: MappingSet) -> None:
        """Raises `MappingError` if a mapping is for tables."""
        assert settings.http
        refuse_mappings_with_tables(mappings)
        self._settings = settings
        self._http = settings.http
        self._unmatched = mappings.unmatched
        self._naming = mappings.naming
        self._shapes = [
            (mapping.matches, reshaping(mapping.shape or {})) for mapping in mappings.own
        ]

    def request(self, row: Claimed, event: str | None) -> HttpRequest | None:
        """None for a row that is to be dropped. `event` is its JSON, if the row is an event."""
        http = self._http
        # A restored outbox uses its sequence ids again, but not at the same times.
        microseconds = round(row.created_at.timestamp() * 1e6)
        key = f"{row.outbox[:8]}-{row.sequence_id}-{microseconds:x}"
        if event is not None:
            url = self._url("{target_url}", row.doc_id)
            return HttpRequest(http.write_method or "POST", url, event.encode(), key)

        url = self._url("{target_url}/{doc_id}", unescape_key(row.doc_id))
        if row.deleted:
            if self._settings.processing.ignore_delete:
                return None
            return HttpRequest(http.delete_method, url, None, key)
        body = self._body(row)
        if body is None:
            return None
        return HttpRequest(http.write_method or "PUT", url, body.encode(), key)

    def _body(self, row: Claimed) -> str | None:
        document = read_document(row, self._settings.limits, self._naming)
        for matches, reshape in self._shapes:
            if matches(document):
                try:
                    return to_json(reshape(Scope(document, document.body)))
                except BadValue as error:
                    raise DocumentError(str(error)) from None
        if self._unmatched == "strict":
            raise DocumentError(UNMATCHED)
        if self._unmatched == "jsonb":
            return row.body
        return None

    def _url(self, default_template: str, channel: str) -> str:
        encoded = quote(channel, safe="", errors="surrogatepass")
        if not encoded.strip("."):
            # As a part of the path, it would lead out of the target's URL.
            encoded = encoded.replace(".", "%2E")
        template = self._http.url_template or default_template
        base, question_mark, query = self._http.target_url.partition("?")
        if template != "{target_url}":
            base = base.rstrip("/")

        def fill(placeholder: re.Match[str]) -> str:
            return base if placeholder["name"] == "target_url" else encoded

        url = PLACEHOLDER.sub(fill, template)
        if not question_mark:
            return url
        separator = "&" if "?" in url else "?"
        return f"{url}{separator}{query}"
