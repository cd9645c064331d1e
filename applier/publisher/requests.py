"""The request that a row of the outbox becomes."""

import re
from typing import NamedTuple
from urllib.parse import quote

from applier.mapping.files.mapping_set import MappingSet, reshaping
from applier.mapping.rows.mapper import UNMATCHED, read_document
from applier.mapping.spec import MappingError, Problem
from applier.mapping.values.json_values import BadValue, to_json
from applier.mapping.values.scope import Scope
from applier.settings import ApplierSettings
from outbox.changes import Claimed
from outbox.common.errors import DocumentError
from outbox.ids import unescape_key

PLACEHOLDER = re.compile(r"\{(target_url|doc_id|channel)\}")


class Request(NamedTuple):
    method: str
    url: str
    body: bytes | None
    key: str


class Requests:
    """Builds the HTTP request for each row, by the job's settings and mappings."""

    def __init__(self, settings: ApplierSettings, mappings: MappingSet) -> None:
        assert settings.http
        self._settings, self._http = settings, settings.http
        own = mappings.own
        self._unmatched, self._naming = mappings.unmatched, mappings.naming
        message = 'An HTTP target has no tables. Use "output_format": "json".'
        if tabular := [Problem(m.file, "output_format", message) for m in own if not m.shape]:
            raise MappingError(tabular)
        self._shapes = [(mapping.matches, reshaping(mapping.shape or {})) for mapping in own]

    def request(self, row: Claimed, event: str | None) -> Request | None:
        """None for a row that is to be dropped. `event` is its JSON, if the row is an event."""
        http = self._http
        # A restored outbox uses its versions again, but not at the same times.
        key = f"{row.outbox[:8]}-{row.sequence_id}-{round(row.created_at.timestamp() * 1e6):x}"
        if event is not None:
            return Request(
                http.write_method or "POST",
                self._url("{target_url}", row.doc_id),
                event.encode(),
                key,
            )
        url = self._url("{target_url}/{doc_id}", unescape_key(row.doc_id))
        if row.deleted:
            return (
                None
                if self._settings.processing.ignore_delete
                else Request(http.delete_method, url, None, key)
            )
        body = self._body(row)
        return (
            None if body is None else Request(http.write_method or "PUT", url, body.encode(), key)
        )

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
        return row.body if self._unmatched == "jsonb" else None

    def _url(self, default_template: str, channel: str) -> str:
        encoded = quote(channel, safe="", errors="surrogatepass")
        if not encoded.strip("."):
            # As a part of the path, it would lead out of the target's URL.
            encoded = encoded.replace(".", "%2E")
        template = self._http.url_template or default_template
        base, mark, query = self._http.target_url.partition("?")
        if template != "{target_url}":
            base = base.rstrip("/")
        url = PLACEHOLDER.sub(lambda found: base if found[1] == "target_url" else encoded, template)
        return f"{url}{'&' if '?' in url else '?'}{query}" if mark else url
