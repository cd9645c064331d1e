"""An applier behind a real network partition. `make partition` runs this in a namespace of its own."""

import os
import subprocess
from contextlib import ExitStack, closing

import pytest

from tests.support.documents import gone, order
from tests.support.rig import EXAMPLES, ROWCAST, Rig
from tests.support.targets.postgres import Postgres

pytestmark = [
    pytest.mark.processes,
    pytest.mark.skipif(
        not os.environ.get("ROWCAST_TEST_PARTITION"), reason="run by `make partition`, as root"
    ),
]

SERVERS, APPLIER = "192.0.2.1", "192.0.2.2"


def ip(command, prefix=()):
    return subprocess.run(
        [*prefix, "ip", *command.split()], check=True, capture_output=True, text=True
    ).stdout


@pytest.fixture
def far_away():
    """The command prefix of a second host."""
    assert not ip("route show"), "this is not a namespace of the test's own"
    ip("link set lo up")
    with subprocess.Popen(
        ["unshare", "--net", "sh", "-c", "echo; cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as host:
        host.stdout.readline()
        there = ["nsenter", "--net", f"--target={host.pid}"]
        ip(f"link add near type veth peer name far netns {host.pid}")
        for prefix, link, address in (((), "near", SERVERS), (there, "far", APPLIER)):
            ip(f"address add {address}/24 dev {link}", prefix)
            ip(f"link set {link} up", prefix)
        yield there
        ip("link delete near")


@pytest.mark.parametrize("servers", [1, 2])
def test_a_partitioned_applier_rejoins_without_harm(tmp_path, far_away, servers):
    with ExitStack() as stack:
        databases = []
        for _ in range(servers):
            server = stack.enter_context(closing(Postgres(listen_addresses=f"127.0.0.1,{SERVERS}")))
            with (server.server.data / "pg_hba.conf").open("a") as rules:
                rules.write(f"host all all {APPLIER}/32 trust\n")
            databases.append(server.new_database())
            databases[-1].run("SELECT pg_reload_conf()")
        rig = stack.enter_context(closing(Rig(tmp_path, databases[0], databases[-1])))
        rig.use(EXAMPLES)
        rig.apply()
        outbox, target = (db.url.replace("127.0.0.1", SERVERS) for db in (rig.outbox, rig.target))
        far = rig.serve(
            "apply", "--outbox", outbox, "--target", target, command=[*far_away, *ROWCAST]
        )

        with rig.target.connect() as blocker:
            blocker.execute("LOCK order_items")
            rig.enqueue(order(1, 1), order(2, 1))
            rig.await_(rig.target.lock_waits)
            # Packets to a wrong hardware address vanish, with no error on either side.
            ip(f"neigh replace {APPLIER} lladdr 02:00:00:00:00:09 dev near nud permanent")
            ip(f"neigh replace {SERVERS} lladdr 02:00:00:00:00:09 dev far nud permanent", far_away)
        near = rig.serve("apply")
        rig.enqueue(order(1, 2), gone("order::2"))
        rig.await_drained()
        near.says("has expired")
        near.stop()

        ip(f"neigh delete {APPLIER} dev near")
        ip(f"neigh delete {SERVERS} dev far", far_away)
        rig.enqueue(order(3, 3))
        rig.await_drained()
        assert rig.target.rows("SELECT order_doc_id, qty FROM order_items") == [
            ("order::1", 2),
            ("order::3", 3),
        ]
        rig.await_(lambda: rig.outbox.count("rowcast.nodes") == 1)
        assert far.stop() == 0
