"""The target records what a job created, and an outbox that has forgotten that takes it up again."""

import json
import sys
from decimal import Decimal

import pytest

from applier.engines.engine import Engine
from applier.schema_changes.growth.proposals import Proposals
from outbox.common.errors import Denied
from tests.support.documents import mapping, parent, typed
from tests.support.releases import RELEASES, release_command

ORDERS = mapping(
    parent("orders", columns={"type": "$.type", "price": typed("$.price", "bigint")}), kind="order"
) | {"new_fields": "add"}
GROWN_TABLES = {"orders", "order_tags", "refunds"}


def thing(doc_id, kind="order", **fields):
    return {"_id": str(doc_id), "type": kind, **fields}


def grown(number):
    return [
        thing(number, price=1.5, coupon=f"C{number}", tags=["t"]),
        thing(f"r{number}", "refund", amount=number),
    ]


@pytest.fixture
def rig(on_a_server):
    on_a_server.use(ORDERS)
    on_a_server.apply(thing(0, price=1), infer=True)
    return on_a_server


postgres_only = pytest.mark.parametrize("on_a_server", ["shared"], indirect=True)


def loss_of_outbox(rig, fate):
    """A function that restores the outbox as it is now, or leaves nothing of it."""
    if fate == "re-created":
        return lambda: rig.outbox.run("DROP SCHEMA rowcast CASCADE")
    dump = rig.outbox.tool("pg_dump", "--schema", "rowcast", "--clean")
    return lambda: rig.outbox.psql(dump)


def go_on(rig, *documents):
    rig.apply(*documents, infer=True)
    rig.outbox.run("SELECT rowcast.resume()")
    rig.apply(infer=True)
    assert (rig.state(), rig.failures()) == ("running", {})


def created(rig):
    return {name.rpartition(".")[2] for name in rig.state("created_tables")} - {"documents"}


def twins(rig):
    schema = "database()" if rig.target.engine == "mysql" else "'public'"
    names = rig.target.rows(
        f"SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = {schema}"
    )
    return {name for pair in names for name in pair if name.endswith("_2")}


def coupons(rig):
    return rig.target.column("SELECT coupon FROM orders WHERE coupon IS NOT NULL")


both_fates = pytest.mark.parametrize("fate", ["restored", "re-created"])


@both_fates
def test_grown_columns_and_tables_are_written_again(rig, fate):
    lose = loss_of_outbox(rig, fate)
    rig.apply(*grown(1))
    lose()
    go_on(rig, *grown(2))
    assert (twins(rig), created(rig), coupons(rig)) == (set(), GROWN_TABLES, ["C1", "C2"])
    assert rig.target.column("SELECT amount FROM refunds") == [1, 2]
    assert rig.target.column("SELECT doc_id FROM order_tags") == ["1", "2"]
    assert rig.target.value("SELECT price FROM orders WHERE doc_id = '2'") == Decimal("1.5")
    files = json.loads(
        rig.outbox.value("SELECT files FROM rowcast.mappings ORDER BY version DESC LIMIT 1")
    )
    assert '"numeric"' in files["0.json"]


def test_a_column_or_table_of_the_owners_is_still_not_taken(rig):
    lose = loss_of_outbox(rig, "restored")
    rig.apply(*grown(1))
    rig.target.run("ALTER TABLE orders ADD note text")
    rig.target.run("CREATE TABLE users (doc_id varchar(100) PRIMARY KEY)")
    lose()
    go_on(rig, thing(2, note="N"), thing(3, "user"))
    assert (twins(rig), created(rig)) == ({"note_2", "users_2"}, GROWN_TABLES | {"users_2"})


def test_growth_is_taken_up_though_its_applier_died_right_after_the_ddl(rig, monkeypatch):
    lose = loss_of_outbox(rig, "restored")
    rig.enqueue(*grown(1))
    with rig.hand() as hand, monkeypatch.context() as patch:
        patch.setattr(Proposals, "settle", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            hand.settle(hand.claim())
    lose()
    go_on(rig, *grown(2))
    assert (twins(rig), created(rig), coupons(rig)) == (set(), GROWN_TABLES, ["C2"])


@pytest.mark.parametrize("on_a_server", ["mariadb"], indirect=True)
def test_a_table_is_the_jobs_own_though_it_died_right_after_creating_it(rig, monkeypatch):
    execute = Engine.execute

    def dying_after_a_table(engine, sql, values=()):
        result = execute(engine, sql, values)
        if sql.startswith("CREATE TABLE") and "users" in sql.partition("(")[0]:
            sys.exit()
        return result

    rig.use(ORDERS, mapping(parent("users"), kind="user"))
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "execute", dying_after_a_table)
        with pytest.raises(SystemExit):
            rig.push()
    rig.apply()
    assert created(rig) == {"orders", "users"}


def refuse_ddl(patch, *words):
    execute = Engine.execute

    def mangled(engine, sql, values=()):
        is_refused = sql.startswith(("CREATE", "ALTER")) and any(word in sql for word in words)
        # As on any DDL that MySQL has parsed, what came before is committed.
        if is_refused and engine.settings.engine == "mysql":
            execute(engine, "COMMIT")
        return execute(engine, "DROP TABLE no_such_table" if is_refused else sql, values)

    patch.setattr(Engine, "execute", mangled)


def test_what_was_refused_and_then_made_by_the_owner_is_the_owners(rig, monkeypatch):
    with monkeypatch.context() as patch:
        refuse_ddl(patch, "coupon", "refunds")
        with rig.hand() as hand:
            rig.enqueue(thing(1, coupon="X"), thing(2, "refund"))
            hand.settle(hand.claim())
    rig.target.run("ALTER TABLE orders ADD coupon text")
    with monkeypatch.context() as patch:
        refuse_ddl(patch, "users")
        with pytest.raises(Denied):
            rig.push(ORDERS, mapping(parent("users"), kind="user"))
    for name in ("users", "refunds"):
        rig.target.run(f"CREATE TABLE {name} (doc_id varchar(100) PRIMARY KEY)")
    rig.apply(thing(3, coupon="Y"))
    assert (coupons(rig), created(rig)) == ([], {"orders"})


@postgres_only
def test_what_the_user_took_out_of_the_mappings_stays_out(rig):
    rig.apply(*grown(1))
    rig.push(ORDERS | {"exclude": ["$.coupon"]})
    loss_of_outbox(rig, "re-created")()
    go_on(rig, *grown(2))
    assert (twins(rig), coupons(rig)) == (set(), ["C1"])


@postgres_only
def test_a_table_that_was_dropped_meanwhile_is_made_anew(rig):
    lose = loss_of_outbox(rig, "restored")
    rig.apply(*grown(1))
    rig.target.run("DROP TABLE refunds, order_tags; ALTER TABLE orders DROP coupon")
    lose()
    go_on(rig, *grown(2))
    assert (twins(rig), coupons(rig), rig.target.count("refunds")) == (set(), ["C2"], 1)


@postgres_only
def test_the_target_is_not_told_a_mappings_constants(rig):
    hashed = {"path": "$.email", "transform": 'concat(,"","pepper").sha256()'}
    users = parent("users", columns={"email": hashed, "key": {"value": "pepper"}})
    rig.push(ORDERS, mapping(users, kind="user") | {"new_fields": "add"})
    rig.apply(thing(1, "user", email="a@b", age=3))
    assert rig.target.count("rowcast_jobs AS j WHERE j::text ~ 'pepper'") == 0
    loss_of_outbox(rig, "re-created")()
    go_on(rig, thing(2, "user", age=4))
    assert rig.target.column("SELECT age FROM users") == [3, 4]


@postgres_only
def test_inferring_in_an_empty_folder_finds_the_jobs_tables(on_a_server, couch):
    rig = on_a_server
    rig.follow(couch)
    couch.save(thing(0, price=1))
    rig.once("--infer")
    couch.save(*grown(1))
    rig.once()
    loss_of_outbox(rig, "re-created")()
    (rig.folder / "mappings").rename(rig.folder / "lost")
    rig.once("--infer", status=1)
    rig.cli("resume")
    couch.save(*grown(2))
    rig.once("--infer")
    assert (twins(rig), created(rig), coupons(rig)) == (set(), GROWN_TABLES, ["C1", "C2"])
    rig.cli("verify", "--deep")


def test_the_record_follows_a_renamed_job_and_goes_with_a_removed_one(rig):
    rig.apply(*grown(1))
    rig.cli("jobs", "rename", "default", "shop")
    rig.cli("jobs", "rename", "shop", "default")
    loss_of_outbox(rig, "re-created")()
    go_on(rig, *grown(2))
    assert (twins(rig), created(rig)) == (set(), GROWN_TABLES)
    rig.cli("jobs", "remove", "default", "--yes")
    assert rig.target.count("rowcast_jobs") == 0


@postgres_only
@both_fates
@pytest.mark.parametrize("rules", [{}, {"repair": "none", "allow_missing": ["orders"]}])
def test_the_rules_for_repairs_outlive_the_outbox(rig, fate, rules):
    lose = loss_of_outbox(rig, fate)
    unconfigured = rig.config
    rig.configure(verify=rules)
    rig.apply(thing(1))
    lose()
    rig.config = unconfigured
    rig.configure()
    go_on(rig, thing(2))
    assert json.loads(rig.state("verify")) == rules


@pytest.mark.slow
@pytest.mark.parametrize("upgraded_first", [True, False])
def test_a_job_of_an_earlier_release_is_not_mended_unasked(
    on_a_server, couch, tmp_path_factory, upgraded_first
):
    rig = on_a_server
    earlier = release_command(RELEASES[max(RELEASES)], tmp_path_factory.mktemp("release"))
    rig.follow(couch)
    rig.use(ORDERS)
    couch.save(thing(1, coupon="C1"))
    rig.once(command=earlier)
    if upgraded_first:
        rig.apply()
    loss_of_outbox(rig, "re-created")()
    go_on(rig)
    assert json.loads(rig.state("verify")) == {"repair": "none"}
    if upgraded_first:
        rig.apply(thing(2, coupon="C2"))
        assert (twins(rig), created(rig), coupons(rig)) == (set(), {"orders"}, ["C1", "C2"])
