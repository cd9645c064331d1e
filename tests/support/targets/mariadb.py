"""A MariaDB and a MySQL of the tests' own."""

import getpass
import itertools
import shutil
import subprocess
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from outbox.common.errors import Outage
from tests.support.targets.given import EngineDatabase
from tests.support.waiting import accepts, free_port, need, need_program, wait_until


class MariaDbDatabase(EngineDatabase):
    def lock_waits(self):
        # innodb_trx is served from a cache that polling keeps stale.
        return int(self.run("SHOW GLOBAL STATUS LIKE 'Innodb_row_lock_current_waits'")[0][1])

    def end_connections(self):
        others = "information_schema.processlist WHERE db = database() AND id <> connection_id()"
        for number in self.column(f"SELECT id FROM {others}"):
            with suppress(Outage):
                self.run(f"KILL {number}")


class MariaDb:
    def __init__(self, *options, durable=False):
        self.folder = Path(tempfile.mkdtemp(prefix="rowcast-maria-"))
        self.port = free_port()
        self._numbers = itertools.count()
        self._options = [
            "--no-defaults",
            f"--datadir={self.folder}/data",
            f"--user={getpass.getuser()}",
            f"--tmpdir={self.folder}",
            # Tests kill the server but never the machine, so nothing need reach the disk.
            *([] if durable else ["--innodb-flush-method=nosync", "--skip-sync-frm"]),
        ]
        subprocess.run(self._installation(), check=True, capture_output=True)
        self._options += [
            "--bind-address=127.0.0.1",
            f"--port={self.port}",
            f"--socket={self.folder}/socket",
            *options,
        ]
        self.start()

    def _installation(self):
        self._program = need_program("mariadbd", "mariadb-server")
        install = [need_program("mariadb-install-db", "mariadb-server"), *self._options]
        return [*install, "--auth-root-authentication-method=normal", "--skip-test-db"]

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen([self._program, *self._options], stdout=log, stderr=log)
        wait_until(lambda: accepts(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, (self.folder / "log").read_text()

    def crash(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        self.crash()
        shutil.rmtree(self.folder)

    def url(self, database):
        return f"mysql://root@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        name = f"test_{next(self._numbers)}"
        with closing(MariaDbDatabase(self, self.url("mysql"))) as admin:
            admin.run(f"CREATE DATABASE {name} CHARACTER SET utf8mb4")
        return MariaDbDatabase(self, self.url(name))


class MySql(MariaDb):
    """MySQL 5.7, which `make tools` installs."""

    def _installation(self):
        home = Path(__file__).parents[3] / ".tools/mysql"
        self._program = home / "bin/mysqld"
        need(self._program.exists(), "MySQL (from `make tools`)")
        self._options += [f"--basedir={home}"]
        self._options += [
            "--max-allowed-packet=16M",
            "--skip-performance-schema",
            "--secure-file-priv=NULL",
        ]
        return [self._program, *self._options, "--initialize-insecure"]
