"""PouchDB Server: a real server of CouchDB's protocol."""

import shutil
import subprocess

import httpx

from tests.support.rig import ROOT
from tests.support.waiting import accepts, free_port, need, wait_until


class PouchDb:
    def __init__(self, folder):
        installed = shutil.which("pouchdb-server", path=ROOT / ".tools" / "node_modules" / ".bin")
        program = need(installed or shutil.which("pouchdb-server"), "pouchdb-server (`make tools`)")
        port = free_port()
        command = [
            program,
            "--in-memory",
            "--host",
            "127.0.0.1",
            "--port",
            str(port),
            "--no-stdout-logs",
        ]
        folder.mkdir()
        self._process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        self.url = f"http://127.0.0.1:{port}/shop"
        self._http = httpx.Client(timeout=120)
        wait_until(lambda: accepts(port), "pouchdb-server")
        wait_until(lambda: self._http.put(self.url).is_success, "its database")

    def close(self):
        self._http.close()
        self._process.kill()
        self._process.wait()

    def save(self, *documents):
        """Returns them with their new revisions."""
        results = self._http.post(f"{self.url}/_bulk_docs", json={"docs": documents}).json()
        revisions = {result["id"]: result["rev"] for result in results}
        return [{**document, "_rev": revisions[document["_id"]]} for document in documents]

    def documents(self):
        rows = self._http.get(f"{self.url}/_all_docs", params={"include_docs": "true"}).json()[
            "rows"
        ]
        return [row["doc"] for row in rows]

    @property
    def sequence(self):
        return self._http.get(self.url).json()["update_seq"]

    def seq(self, number):
        return number
