"""Runs the command on a real pseudo-terminal, as a person would."""

import fcntl
import os
import select
import subprocess
import termios
from contextlib import suppress

from tests.support.rig import ROWCAST, environment
from tests.support.waiting import wait_until

CTRL_C, CTRL_D = "\x03", "\x04"


class AtATerminal:
    def __init__(self, arguments, cwd):
        self._keyboard, screen = os.openpty()
        self._process = subprocess.Popen(
            [*ROWCAST, *map(str, arguments)],
            cwd=cwd,
            env=environment(),
            stdin=screen,
            stdout=screen,
            stderr=screen,
            start_new_session=True,
            # Only its controlling terminal turns Ctrl-C into a signal.
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        os.close(screen)
        self._shown = b""

    @property
    def output(self):
        # Reading fails once the command has closed the terminal.
        with suppress(OSError):
            while select.select([self._keyboard], [], [], 0)[0]:
                self._shown += os.read(self._keyboard, 4096)
        return self._shown.decode(errors="replace")

    def answer(self, keys):
        wait_until(lambda: self.output.endswith("[y/N] "), lambda: f"a question in: {self.output}")
        os.write(self._keyboard, keys.encode())
        return self.wait()

    def wait(self):
        wait_until(lambda: self.output and self._process.poll() is not None, lambda: self.output)
        assert "Traceback" not in self.output, self.output
        return self._process.returncode

    def close(self):
        self._process.kill()
        self._process.wait()
        os.close(self._keyboard)
