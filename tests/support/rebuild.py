"""Rebuilds documents from their tables and the job's mappings, with no code of the product."""

import json
import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# A null in a date or time column. It may have been a blank.
NO_TIME = object()


class Rows(list):
    """From a child table. One row may have been a lone object."""


def parse(text):
    return json.loads(text, parse_float=Decimal)


def stored_mappings(rig):
    files = rig.outbox.value("SELECT files FROM rowcast.mappings ORDER BY version DESC LIMIT 1")
    return {name: parse(text) for name, text in parse(files).items()}


def rebuilt(rig, only=None):
    """Every document by its id, or those of `only` one mapping file."""
    documents = {}
    if only is None and rig.target.exists("documents"):
        documents = {
            id_: parse(body) for id_, body in rig.target.run("SELECT doc_id, body FROM documents")
        }
    for name, mapping in stored_mappings(rig).items():
        if only in (None, name):
            for (doc_id,), body in _elements(rig.target, mapping["tables"], mapping["tables"][0]):
                assert doc_id not in documents, f"{doc_id} is in two tables"
                documents[doc_id] = body
    return documents


def differences(found, documents):
    """Where the rebuilt documents differ from the given ones, but for the documented losses."""
    given = {d["_id"]: parse(json.dumps(d)) for d in documents}
    wrong = [(doc_id, "only on one side") for doc_id in found.keys() ^ given.keys()]
    for doc_id in found.keys() & given.keys():
        ours, theirs = ({**side[doc_id], "_id": None, "_rev": None} for side in (found, given))
        wrong += _differences(ours, theirs, (doc_id,))
    return wrong


def _elements(database, tables, table):
    key = table["primary_key"] if "parent" in table else ["doc_id"]
    columns = {n: {"path": c} if isinstance(c, str) else c for n, c in table["columns"].items()}
    columns = {name: column for name, column in columns.items() if "path" in column}
    listed = ", ".join(map(database.quote, [*key, "_rest", *columns]))
    elements = {}
    for row in database.run(f"SELECT {listed} FROM {database.quote(table['name'])}"):
        rest, *cells = row[len(key) :]
        element = None
        for column, cell in zip(columns.values(), cells, strict=True):
            element = _merged(element, _placed(column["path"], _value(column, cell)))
        elements[row[: len(key)]] = _merged(element, rest and parse(rest))
    for child in (t for t in tables if t.get("parent") == table["name"]):
        arrays = {}
        for (*owner, position), element in _elements(database, tables, child):
            rows = arrays.setdefault(tuple(owner), Rows())
            assert position == len(rows), f"{child['name']} has a gap in {owner}"
            rows.append(element)
        for owner, rows in arrays.items():
            elements[owner] = _merged(elements[owner], _placed(child["source_array"], rows))
    return sorted(elements.items(), key=lambda pair: pair[0])


def _value(column, cell):
    kind, transform = column.get("type", ""), column.get("transform", "")
    if cell is None:
        return NO_TIME if kind.startswith(("date", "time")) or transform else None
    if unit := re.search(r'epoch_time\(,"(m?s)"', transform):
        since = (cell if cell.tzinfo else cell.replace(tzinfo=UTC)) - EPOCH
        return Decimal(since // timedelta(microseconds=1)) / (1000 if unit[1] == "ms" else 10**6)
    if transform:
        return f"{cell:%Y/%m/%d}"
    if kind == "timestamptz":
        return cell if cell.tzinfo else cell.replace(tzinfo=UTC)
    return parse(cell) if kind == "jsonb" else bool(cell) if kind == "boolean" else cell


def _placed(path, value):
    keys = re.findall(r"\.(\w+)|\['((?:[^'\\]|\\.)*)'\]", path)
    for bare, quoted in reversed(keys) if value is not None else ():
        value = {bare or re.sub(r"\\(.)", r"\1", quoted): value}
    return value


def _merged(one, other):
    if type(one) is type(other) is dict:
        return {key: _merged(one.get(key), other.get(key)) for key in one | other}
    if _is_nothing(one):
        return one if other is None else other
    assert _is_nothing(other), f"two values for one place: {one!r} and {other!r}"
    return one


def _is_nothing(value):
    if type(value) is dict:
        return all(map(_is_nothing, value.values()))
    return value is None or value is NO_TIME or value == []


def _differences(ours, theirs, place):
    if type(ours) is Rows and type(theirs) is dict:
        theirs = [theirs]
    if type(ours) is type(theirs) is dict:
        pairs = [(ours.get(key), theirs.get(key), key) for key in ours | theirs]
    elif isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        pairs = list(zip(ours, theirs, range(len(ours)), strict=True))
    else:
        return [] if _same(ours, theirs) else [(place, ours, theirs)]
    return [wrong for a, b, step in pairs for wrong in _differences(a, b, (*place, step))]


def _same(ours, theirs):
    if _is_nothing(ours):
        return _is_nothing(theirs) or (ours is NO_TIME and str(theirs).strip() == "")
    if isinstance(ours, date):
        return type(theirs) is str and ours == type(ours).fromisoformat(theirs)
    return ours == theirs and (type(ours) is bool) == (type(theirs) is bool)
