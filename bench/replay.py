"""A feed that replays documents in CouchDB's own framing, rendered beforehand."""

import json
from bisect import bisect_left
from functools import cached_property
from itertools import islice

from tests.support.loopback import LoopbackServer, Reply, encode

_PAGE_ROWS, _SEQ_INTERVAL = 10_000, 100
# CouchDB ends an HTTP chunk before the row that would take it past this.
_CHUNK_BYTES = 1490
# As long as those of a database with two shards.
_SEQUENCE = "{}-g1AAAA" + "x" * 120


class Replayed:
    """A workload's `documents()`, as the answers that Rowcast asks for."""

    def __init__(self, count):
        self.count = count

    @cached_property
    def pages(self):
        """By the `since` that asks for each. As with `seq_interval`, few rows have a `seq`."""
        pages, documents = {}, self.documents()
        for since in [*range(0, self.count, _PAGE_ROWS), self.count]:
            rows = [
                {"seq": None, "id": d["_id"], "changes": [{"rev": d["_rev"]}], "doc": d}
                for d in islice(documents, _PAGE_ROWS)
            ]
            for at in range(0, len(rows), _SEQ_INTERVAL):
                rows[at]["seq"] = _SEQUENCE.format(since + at + 1)
            last = since + len(rows)
            end = f'\n],\n"last_seq":"{_SEQUENCE.format(last)}","pending":{self.count - last}}}\n'
            pages[since] = _framed(b'{"results":[\n', map(encode, rows), end.encode())
        return pages

    @cached_property
    def listed(self):
        """Each document's row of `_all_docs?include_docs=true`, by its id."""
        return {
            d["_id"]: encode(
                {"id": d["_id"], "key": d["_id"], "value": {"rev": d["_rev"]}, "doc": d}
            )
            for d in self.documents()
        }

    @cached_property
    def ids(self):
        """In the order of `_all_docs`."""
        return sorted(self.listed)


class Feed(LoopbackServer):
    workload = None
    # In pages of `_all_docs`, so far.
    rows_listed = 0

    def reply(self, request):
        self.requests.clear()
        if request.path.endswith("/_all_docs") and request.body:
            return self._listing(request.body["keys"])
        if request.path.endswith("/_all_docs"):
            return self._listing(self._page_of_ids(request.query))
        if not request.path.endswith("/_changes"):
            return Reply({"couchdb": "Welcome"})
        if request.query["feed"] == "longpoll":
            return Reply(iter(lambda: b"" if self.closing.wait(10) else b"\n", b""))
        return _sending(self.workload.pages[int(request.query["since"].partition("-")[0])])

    def _page_of_ids(self, query):
        ids = self.workload.ids
        start = bisect_left(ids, json.loads(query.get("startkey", '""')))
        page = ids[start : start + int(query.get("limit", len(ids)))]
        self.rows_listed += len(page)
        return page

    def _listing(self, ids):
        rows = (self.workload.listed[doc_id] for doc_id in ids)
        return _sending(_framed(b'{"rows":[\r\n', rows, b"\r\n]}\n"))


def _framed(start, rows, end):
    chunks = [start, b""]
    for number, row in enumerate(rows):
        if chunks[-1] and len(chunks[-1]) + len(row) > _CHUNK_BYTES:
            chunks.append(b"")
        chunks[-1] += b",\r\n" * bool(number) + row
    chunks[-1] += end
    head = (
        b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nTransfer-Encoding: chunked\r\n\r\n"
    )
    return head + b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])


def _sending(response):
    return lambda handler: handler.wfile.write(response)
