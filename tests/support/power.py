"""What a folder would hold if the power failed at each step of a process.

A preloaded library stops the process at every fsync and fdatasync, SQLite's too, while this module
looks at its files. Only what a sync covered is sure to last: a file's bytes, or a folder's names.
"""

import os
import socket
import struct
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass

from support.service import PATIENCE

SHIM = r"""
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

int fsync(int file) {
    struct stat status;
    if (fstat(file, &status)) return -1;
    unsigned long long inode = status.st_ino;
    int line = atoi(getenv("SYNC_LINE"));
    char go_on;
    if (write(line, &inode, 8) != 8 || read(line, &go_on, 1) != 1) abort();
    return 0;
}

int fdatasync(int file) { return fsync(file); }
"""
SECTOR = 512


@dataclass(frozen=True)
class Cut:
    """The files after a power cut, and the lines that the process had printed by then."""

    files: dict[str, bytes]
    said: list[str]

    def restore(self, folder):
        folder.mkdir()
        for name, content in self.files.items():
            (folder / name).write_bytes(content)
        return folder


def build_shim(folder):
    (folder / "shim.c").write_text(SHIM)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "shim.so", "shim.c"], cwd=folder, check=True)
    return folder / "shim.so"


class Disk:
    """Watches processes that run in `folder`, which starts empty. `cuts` grows as they do."""

    def __init__(self, shim, folder):
        folder.mkdir()
        self._shim, self._folder, self._output = shim, folder, folder.with_suffix(".said")
        self._names, self._synced, self._open, self._cuts = {}, {}, {}, {}

    @property
    def cuts(self):
        return list(self._cuts.values())

    def close(self):
        for descriptor in self._open.values():
            os.close(descriptor)

    def run(self, code):
        with ExitStack() as stack:
            ours, theirs = map(stack.enter_context, socket.socketpair())
            ours.settimeout(PATIENCE)
            preload = f"{self._shim} {os.environ.get('LD_PRELOAD', '')}"
            process = subprocess.Popen(
                [sys.executable, "-u", "-c", code],
                cwd=self._folder,
                env=os.environ | {"LD_PRELOAD": preload, "SYNC_LINE": str(theirs.fileno())},
                pass_fds=[theirs.fileno()],
                stdout=stack.enter_context(self._output.open("ab")),
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            theirs.close()
            while message := ours.recv(8):
                (inode,) = struct.unpack("Q", message)
                names, live = self._look()
                if inode == self._folder.stat().st_ino:
                    self._names = names
                elif inode in live:
                    self._synced[inode] = live[inode]
                ours.send(b"!")
            assert process.wait(PATIENCE) == 0
            self._look()

    def _look(self):
        """Note the cuts that are possible now. Returns the names, and each inode's bytes."""
        names = {path.name: path.stat().st_ino for path in self._folder.iterdir()}
        for name, inode in names.items():
            if inode not in self._open:  # held open, so that its number is not used again
                self._open[inode] = os.open(self._folder / name, os.O_RDONLY)
        live = {inode: os.pread(fd, os.fstat(fd).st_size, 0) for inode, fd in self._open.items()}
        synced = {inode: self._synced.get(inode, b"") for inode in live}

        # A disk may also have written some of what was not synced: one file, or its first sector.
        states = [(self._names, synced), (names, synced)]
        for inode in names.values():
            first_sector = live[inode][:SECTOR][: len(synced[inode])] + synced[inode][SECTOR:]
            states += [(names, synced | {inode: kept}) for kept in (live[inode], first_sector)]
        said = self._output.read_text().splitlines()
        for listing, contents in states:
            files = {name: contents[at] for name, at in listing.items() if name[-4:] != "-shm"}
            self._cuts[frozenset(files.items())] = Cut(files, said)  # the latest promises most
        return names, live
