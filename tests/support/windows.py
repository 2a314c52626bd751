"""`pretend()` takes from this process what Windows lacks or forbids.

It is no Windows: the libraries are loaded first, and keep their POSIX code.
"""

import errno
import importlib
import io
import os
import select
import selectors
import shutil
import signal
import socket
import stat
import sys
import warnings
from pathlib import Path

LIBRARIES = "asyncio filelock multiprocessing.connection numpy prometheus_client subprocess zmq"
POSIX_MODULES = "fcntl grp pwd resource termios"
POSIX_NAMES = {
    os: """
        O_NONBLOCK O_DIRECTORY O_NOFOLLOW O_CLOEXEC O_SYNC fchmod fchown chown fdatasync fork
        getuid geteuid getgid killpg lockf mkfifo nice posix_fadvise posix_fallocate pread pwrite
        readv writev sched_getaffinity set_blocking setsid sync uname getxattr setxattr
    """,
    signal: "SIGALRM SIGHUP SIGKILL SIGPIPE SIGUSR1 alarm pthread_sigmask setitimer",
    socket: "AF_UNIX",
    select: "poll epoll",
}
O_BINARY = 1 << 30
real = {name: getattr(os, name) for name in ("open", "read", "fsync", "replace", "unlink")}
in_text_mode = set()


def open_no_folder(path, flags, *more, **options):
    if os.path.isdir(path) and not options:  # noqa: PTH112
        raise PermissionError(errno.EACCES, "Permission denied", path)
    descriptor = real["open"](path, flags & ~O_BINARY, *more, **options)
    (in_text_mode.discard if flags & O_BINARY else in_text_mode.add)(descriptor)
    return descriptor


def read_as_opened(descriptor, size):
    data = real["read"](descriptor, size)
    as_text = descriptor in in_text_mode and stat.S_ISREG(os.fstat(descriptor).st_mode)
    return data.partition(b"\x1a")[0].replace(b"\r\n", b"\n") if as_text else data


def sync_only_writable(descriptor):
    if not Path(f"/proc/self/fd/{descriptor}").lstat().st_mode & stat.S_IWUSR:
        raise OSError(errno.EBADF, "Bad file descriptor")
    real["fsync"](descriptor)


def unless_open(name):
    def change(*paths, **options):
        opened = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        if opened & set(map(os.path.realpath, paths)):
            raise PermissionError(errno.EACCES, "The file is in use", paths[0])
        real[name](*paths, **options)

    return change


def select_only_sockets(*groups, real_select=select.select):
    for each in (each for group in groups[:3] for each in group):
        if not stat.S_ISSOCK(os.fstat(each if isinstance(each, int) else each.fileno()).st_mode):
            raise OSError(errno.ENOTSOCK, "Not a socket")
    return real_select(*groups)


def pretend():
    for name in LIBRARIES.split():
        importlib.import_module(name)
    pair = socket.socketpair
    family = socket.AF_UNIX
    socket.socketpair = lambda: pair(family)
    selectors.DefaultSelector = selectors.SelectSelector
    shutil._use_fd_functions = False
    sys.modules |= dict.fromkeys(POSIX_MODULES.split())
    for module, names in POSIX_NAMES.items():
        for name in names.split():
            vars(module).pop(name, None)
    os.O_BINARY, os.open, os.read = O_BINARY, open_no_folder, read_as_opened
    os.fsync, os.replace, os.unlink = sync_only_writable, *map(unless_open, ["replace", "unlink"])
    select.select = select_only_sockets
    sys.stdout = io.TextIOWrapper(sys.stdout.buffer, "cp1252", newline="\r\n")
    sys.stderr = io.TextIOWrapper(sys.stderr.buffer, "cp1252", "backslashreplace", "\r\n", True)
    # With -X warn_default_encoding: a file that is opened without an encoding would be cp1252.
    warnings.filterwarnings("error", category=EncodingWarning, module="qkdpost")
