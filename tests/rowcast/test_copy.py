"""`rowcast copy`, and the class behind it."""

import json

import pytest

from rowcast import Copier, CopyPlan, CopyTable, RowcastError
from tests.support.docs import code_blocks

SHOP = """
    CREATE TABLE customers (id serial PRIMARY KEY, name text);
    CREATE TABLE products (code text PRIMARY KEY, "100%" json);
    CREATE TABLE orders (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
                         customer_id int REFERENCES customers, status text);
    CREATE TABLE items (id serial PRIMARY KEY, order_id bigint NOT NULL REFERENCES orders,
                        product text REFERENCES products,
                        n int, twice int GENERATED ALWAYS AS (2 * n) STORED);
    CREATE INDEX ON items (order_id);
    INSERT INTO customers (name) SELECT 'c' || n FROM generate_series(1, 8) AS n;
    INSERT INTO products VALUES ('a', '{}'), ('b', '{}');
    INSERT INTO orders (customer_id, status) VALUES (7, 'paid'), (7, 'void'), (8, 'paid'), (NULL, 'guest');
    INSERT INTO items (order_id, product, n)
    VALUES (1, 'a', 1), (1, 'a', 2), (1, NULL, 3), (2, 'b', 4), (3, 'b', 5)"""
TREE = """
    SELECT name, status, n, product FROM customers AS c
    JOIN orders AS o ON customer_id = c.id LEFT JOIN items ON order_id = o.id WHERE c.id = %s"""
PLAN = json.loads(*code_blocks("docs/copy.md", "json"))


@pytest.fixture
def shop(rig):
    rig.target.run(SHOP)
    return rig.target


def copy(rig, plan, *arguments, **options):
    (rig.folder / "clone.json").write_text(
        json.dumps(plan if isinstance(plan, dict) else {"tables": plan})
    )
    return rig.cli("copy", "clone.json", *arguments, **options)


def holding(shop):
    return shop.count("pg_namespace WHERE nspname LIKE 'rowcast%'")


@pytest.mark.parametrize("restartable", [True, False])
def test_a_customer_is_cloned_with_new_ids_and_links(rig, shop, restartable):
    before = shop.rows(TREE, 7)
    assert "items: 3 poured" in copy(rig, PLAN | {"restartable": restartable}).stdout
    assert shop.rows(TREE, 9) == [row for row in before if row[1] != "void"]
    assert (shop.rows(TREE, 7), shop.count("orders"), holding(shop)) == (before, 5, 0)


def test_holding_tables_can_be_edited_looked_at_and_dropped(rig, shop):
    assert "Nothing is held" in copy(rig, PLAN, "--status").stdout
    copy(rig, PLAN, "--extract-only")
    assert "3 to go" in copy(rig, PLAN, "--status").stdout
    assert "another plan" in copy(rig, PLAN["tables"][:1], status=2).stderr
    copy(rig, PLAN, "--abort")
    assert (shop.count("customers"), holding(shop)) == (8, 0)
    copy(rig, PLAN, "--extract-only")
    shop.run("UPDATE rowcast_copy_clone.customers SET name = 'copy of ' || _old_id")
    copy(rig, PLAN)
    assert shop.rows(TREE, 10)[0][0] == "copy of 7"


def test_joins_repeats_text_keys_and_inert_rows(rig, shop):
    shop.run("CREATE SEQUENCE high START 100")
    copy(
        rig,
        [
            {"table": "customers", "where": "true", "inert_where": "true"},
            {"table": "products", "new_key": "code || '-2'", "where": "code = 'a' -- the lamp"},
            {
                "table": "orders",
                "joins": ["items"],
                "where": "items.product LIKE 'a%'",
                "id_sequence": "high",
            },
            {
                "table": "orders",
                "joins": [{"table": "customers", "on": "customers.id = customer_id"}],
                "where": "name = 'c7'",
                "id_sequence": "high",
            },
            {"table": "items"},
        ],
    )
    assert shop.count("customers") == 8
    assert shop.rows("SELECT * FROM orders WHERE id >= 100") == [(100, 7, "paid"), (101, 7, "void")]
    assert shop.rows("SELECT order_id, product, twice FROM items WHERE id > 5") == [
        (100, "a-2", 2),
        (100, "a-2", 4),
        (100, None, 6),
    ]


def test_composite_undeclared_and_own_keys(rig, shop):
    shop.run("""
        CREATE TABLE notes (customer int, n int, PRIMARY KEY (customer, n));
        CREATE TABLE marks (customer int, n int, FOREIGN KEY (customer, n) REFERENCES notes);
        CREATE TABLE folders (id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
                              above uuid REFERENCES folders, depth int);
        INSERT INTO notes VALUES (7, 1), (8, 1); INSERT INTO marks VALUES (7, 1), (7, 1), (8, 1);
        INSERT INTO folders SELECT md5(n::text)::uuid, md5(nullif(n - 1, 0)::text)::uuid, n
        FROM generate_series(1, 30) AS n""")
    tables = [
        PLAN["tables"][0],
        {"table": "notes", "foreign_keys": {"customer": "customers"}},
        {"table": "marks"},
        {"table": "folders", "where": "depth > 1"},
    ]
    copy(rig, {"tables": tables, "max_batch_size": 1})
    assert shop.rows("SELECT * FROM marks WHERE customer = 9") == [(9, 1), (9, 1)]
    children = (
        "SELECT p.depth, count(*) FROM folders AS p JOIN folders AS c ON c.above = p.id GROUP BY "
        "p.id HAVING count(*) > 1"
    )
    assert (shop.count("folders"), shop.rows(children)) == (59, [(1, 2)])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([{"table": "orders"}, {"table": "customers"}], "comes before its parent customers"),
        ([{"table": "customers", "where": "true; DROP TABLE items"}], "one SQL expression"),
        ([{"table": "customers", "where": "true UNION SELECT"}], "one SQL expression"),
        ([{"table": "customers", "where": "true ORDER BY 1"}], "one SQL expression"),
        ([{"table": "customers", "where": "false) OR (true"}], "not valid SQL"),
        ([{"table": "products"}], "new_key"),
        ([{"table": "nowhere"}], "nowhere"),
        ([{"table": "orders", "foreign_keys": ["status"]}], "no foreign key"),
        ([{"table": "orders", "were": "true"}], "unknown field were"),
    ],
)
def test_a_wrong_plan_is_refused_before_anything_is_written(rig, shop, tables, message):
    assert message in copy(rig, tables, status=2).stderr
    assert (holding(shop), shop.value("SELECT nextval('customers_id_seq')")) == (0, 9)


def test_hooks_run_once_per_table_and_inside_each_batch(shop, capsys):
    shop.run("CREATE TABLE log (what text)")
    seen = []

    def fail_once(connection, batch):
        seen.append((batch.table, batch.rows))
        if len(seen) == 3:
            connection.execute("SELECT 1 / 0")

    orders = CopyTable(
        "orders",
        before_sql="INSERT INTO log VALUES ('before')",
        batch_sql="INSERT INTO log VALUES ('batch')",
    )
    plan = CopyPlan([CopyTable("customers", where="id = 7"), orders], max_batch_size=1)
    copier = Copier(shop.url, plan, before_table=lambda _, table: print(table), in_batch=fail_once)
    with pytest.raises(RowcastError, match="division by zero"):
        copier.run()
    assert (copier.status().phase, copier.status().remaining) == (
        "pouring",
        {"customers": 0, "orders": 1},
    )
    assert copier.run().poured == {"customers": 1, "orders": 2}
    assert (shop.column("SELECT what FROM log"), capsys.readouterr().out) == (
        ["batch", "batch", "before"],
        "customers\norders\n",
    )

    exec(*code_blocks("docs/copy.md", "python"), {"url": shop.url})
    assert "{'customers': 1, 'orders': 2}" in capsys.readouterr().out


def test_a_three_level_copy_of_100_000_rows_survives_being_killed(rig, shop):
    shop.run("""
        INSERT INTO customers (name) SELECT 'big' || n FROM generate_series(1, 1000) AS n;
        INSERT INTO orders (customer_id, status)
        SELECT id, id || '/' || n FROM customers, generate_series(1, 9) AS n WHERE id > 8;
        INSERT INTO items (order_id, n)
        SELECT id, 100 * id + n FROM orders, generate_series(1, 10) AS n WHERE id > 4""")
    gate = "pg_advisory_xact_lock_shared({}) IS NOT NULL"
    tables = [
        {"table": "customers", "where": "id > 8"},
        {
            "table": "orders",
            "where": f"(SELECT {gate.format(1)})",
            "batch_sql": f"SELECT {gate.format(2)} FROM orders OFFSET 12000 LIMIT 1",
        },
        {
            "table": "items",
            "batch_sql": (
                "SELECT 1 WHERE CASE WHEN (SELECT count(*) FROM items) > 130000 THEN "
                f"{gate.format(3)} END"
            ),
        },
    ]
    plan = {"tables": tables, "max_batch_size": 4000}
    copy(rig, plan, "--status")
    with shop.connect(autocommit=True) as gates:
        gates.execute("SELECT pg_advisory_lock(n) FROM generate_series(1, 3) AS n")
        for number, phase in ((1, "starts afresh"), (2, "resumes"), (3, "resumes")):
            process = rig.start("copy", "clone.json")
            rig.await_(
                lambda number=number: shop.count(
                    f"pg_locks WHERE locktype = 'advisory' AND objid = {number} AND NOT granted"
                )
            )
            if number == 3:
                assert "running elsewhere" in copy(rig, plan, status=1).stderr
            process.kill()
            gates.execute("SELECT pg_advisory_unlock(%s)", [number])
            assert phase in copy(rig, plan, "--status").stdout
    assert 90_005 < shop.count("items") < 180_005
    copy(rig, plan)
    linked = (
        "SELECT name, status, n FROM customers AS c JOIN orders AS o ON customer_id = c.id JOIN "
        "items ON order_id = o.id WHERE c.id "
    )
    assert shop.rows(linked + "> 1008") == shop.rows(linked + "BETWEEN 9 AND 1008")
    assert [shop.count(table) for table in ("customers", "orders", "items")] == [
        2008,
        18_004,
        180_005,
    ]
    assert holding(shop) == 0
