import os
import shutil
import socket
import time

import pytest


def wait_until(condition, what="the condition", timeout=60):
    """The first true result of `condition`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, (
            f"timed out waiting for {what() if callable(what) else what}"
        )
        time.sleep(0.02)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def need(found, what):
    """Skip for want of an optional server or tool, but fail in CI."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
    return found


def need_program(name, package):
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"])
    return need(shutil.which(name, path=path), f"{name} (from {package})")
