"""A small shop whose mappings are edited as a user would, for the tests of plans."""

import json
from contextlib import contextmanager

from tests.support.documents import child, mapping, parent, typed

ORDERS, REFUNDS, CUSTOMERS = 20, 4, 6


def documents():
    orders = [
        {
            "_id": f"order::{n}",
            "type": "order",
            "status": "paid" if n % 2 else "new",
            "qty": str(20 + n),
            "rate": 0.255,
            "buyer": f"b{n}" if n else None,
            "secret": f"s3cret-{n}",
            "items": [{"sku": f"p{each}", "count": each} for each in range(2)],
        }
        for n in range(ORDERS)
    ]
    refunds = [
        {"_id": f"refund::{n}", "type": "refund", "amount": n, "iban": f"DE00{n}"}
        for n in range(REFUNDS)
    ]
    customers = [
        {"_id": f"customer::{n}", "type": "customer", "email": f"c{n}@example.com"}
        for n in range(CUSTOMERS)
    ]
    return orders + refunds + customers


def order_mapping():
    columns = {"status": "$.status", "qty": "$.qty", "rate": typed("$.rate", "numeric(10,4)")}
    items = child("order_items", "orders", "$.items", {"sku": "$.sku", "count": "$.count"})
    return mapping(parent("orders", columns=columns), items, kind="order") | {
        "exclude": ["$.secret"]
    }


def refund_mapping():
    refunds = parent("refunds", columns={"amount": "$.amount"})
    return mapping(refunds, kind="refund") | {"exclude": ["$.iban"]}


def write(rig, name, content):
    (rig.folder / "mappings").mkdir(exist_ok=True)
    (rig.folder / "mappings" / name).write_text(json.dumps(content, indent=1))


@contextmanager
def editing(rig, name):
    content = json.loads((rig.folder / "mappings" / name).read_text())
    yield content
    write(rig, name, content)


def retype(rig, name, old, new):
    """Replace some text in a mapping file."""
    file = rig.folder / "mappings" / name
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def loaded(rig, source):
    """With mappings that were written by hand. Customers have none."""
    source.save(*documents())
    rig.follow(source)
    write(rig, "order.json", order_mapping())
    write(rig, "refund.json", refund_mapping())
    rig.once()
    return rig


def inferred(rig, source):
    source.save(*documents())
    rig.follow(source)
    rig.once("--infer")
    return rig


def plan(rig, *arguments):
    (job,) = json.loads(rig.cli("plan", "--json", *arguments).stdout)["jobs"]
    return job


def effects(rig, *arguments):
    """The weight and the count of each, by its code and its place."""
    found = {}
    for each in plan(rig, *arguments)["effects"]:
        place = ".".join(filter(None, (each["subject"], each["column"])))
        found[each["code"], place] = each["weight"], each["count"]
    return found


def everything(rig, tables=("orders", "order_items", "refunds", "documents")):
    """What a refused command must leave as it is."""
    job = "mappings_version, checkpoint, source, source_identity, selector, channels, state, resync"
    rows = {
        name: rig.target.rows(f"SELECT * FROM {name}") for name in tables if rig.target.exists(name)
    }
    return rows, rig.outbox.rows(f"SELECT {job} FROM rowcast.jobs")


def files(folder):
    return {file.name: file.read_bytes() for file in sorted((folder / "mappings").iterdir())}


def refused(rig, *arguments):
    """Run a command that must change nothing, and return what it says."""
    before = everything(rig), files(rig.folder)
    result = rig.cli(*arguments, status=2)
    assert (everything(rig), files(rig.folder)) == before
    assert "--force" in result.stderr
    return result.stderr
