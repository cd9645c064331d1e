"""The code of earlier releases, taken from the repository's history."""

import compileall
import io
import re
import subprocess
import sys
import tarfile

from tests.support.rig import ROOT
from tests.support.waiting import need

# The commit of each released format version.
RELEASES = {1: "486b039", 2: "b5490b0"}
# A state of main between the two, with migrations to 0005 and ledger format 2.
BETWEEN_RELEASES = "5a1359d"


def release_command(commit, folder):
    """Unpack that commit, and return the command that runs it."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    need(archive.returncode == 0, f"commit {commit} (a clone with its whole history)")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    compileall.compile_dir(folder, rx=re.compile("/(tests|bench)/"), quiet=1)
    start = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); import outbox, rowcast.cli; "
        "assert outbox.__file__.startswith(sys.path[0]); rowcast.cli.main()"
    )
    return [sys.executable, "-c", start]
