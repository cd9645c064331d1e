"""Short ways to write documents and mappings, and the rows that orders should become."""

from datetime import date
from decimal import Decimal


def order(number, *quantities, **fields):
    items = [{"product_id": f"p{n}", "qty": qty, "price": 1.5} for n, qty in enumerate(quantities)]
    return {"_id": f"order::{number}", "type": "order", "status": "new", "items": items, **fields}


def product(number, **fields):
    return {"_id": f"product::{number}", "type": "product", "name": f"Product {number}", **fields}


def gone(doc_id):
    return {"_id": doc_id, "_deleted": True}


def mapping(*tables, kind=None):
    rule = {"source": {"match": {"field": "type", "value": kind}}} if kind else {}
    return {**rule, "tables": list(tables)}


def parent(name, key="doc_id", columns=None, **keys):
    by_id = {"doc_id": "$._id"} if key == "doc_id" else {}
    return {"name": name, "primary_key": key, "columns": {**by_id, **(columns or {})}, **keys}


def child(name, of, array, columns, link="doc_id", references="doc_id", **keys):
    foreign_key = {"column": link, "references": references}
    return {
        "name": name,
        "parent": of,
        "foreign_key": foreign_key,
        "source_array": array,
        "columns": columns,
        **keys,
    }


def typed(path, sql, **keys):
    return {"path": path, "type": sql, **keys}


def stored_orders(database):
    return (
        database.rows(
            "SELECT doc_id, rev, status, customer_id, customer_name, customer_email, order_date "
            "FROM orders"
        ),
        database.rows("SELECT order_doc_id, product_id, product_name, qty, price FROM order_items"),
        database.rows("SELECT order_doc_id, tag FROM order_tags"),
    )


def expected_orders(documents):
    """Worked out with no code of the product."""
    orders, items, tags = [], [], []
    for d in documents:
        customer = d["customer"]
        who = (customer["id"], customer["name"], customer["email"].lower())
        orders.append((d["_id"], d["_rev"], d["status"], *who, date.fromisoformat(d["order_date"])))
        items += [
            (d["_id"], i["product_id"], i["name"], i["qty"], Decimal(f"{i['price']:.2f}"))
            for i in d["items"]
        ]
        tags += [(d["_id"], tag) for tag in d["tags"]]
    return tuple(sorted(rows, key=repr) for rows in (orders, items, tags))
