"""Starts the real command as a real process, forked from one that has imported the library.

That import takes most of a short command's time. The services' modules are still loaded afresh.
"""

import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from pathlib import Path


class Launcher:
    def __init__(self):
        self._server = None

    def run(self, arguments, folder):
        self._server = self._server or subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        with tempfile.TemporaryDirectory() as name:
            outputs = [f"{name}/stdout", f"{name}/stderr"]
            try:
                request = arguments, str(folder), dict(os.environ), outputs
                print(json.dumps(request), file=self._server.stdin, flush=True)
                code = int(self._server.stdout.readline())
            except BaseException:  # a test's time is up, and its command must not linger
                self.close()
                raise
            printed = (Path(path).read_text() for path in outputs)
            return subprocess.CompletedProcess(arguments, code, *printed)

    def close(self):
        if server := self._server:
            self._server = None
            os.killpg(server.pid, signal.SIGKILL)
            server.communicate()


def _wait_to_be_a_command():
    """Returns only in a child, which then ends as any Python program does."""
    for line in sys.stdin:
        if not (child := os.fork()):
            return json.loads(line)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    sys.exit()


if __name__ == "__main__":
    import qkdpost  # noqa: F401

    sys.argv[1:], folder, environment, outputs = _wait_to_be_a_command()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate([os.devnull, *outputs]):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), descriptor)
    runpy.run_module("qkdpost_services", run_name="__main__", alter_sys=True)
