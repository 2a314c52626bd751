"""Jobs for worker processes, which must be able to import them."""

import os
import signal
import threading

from qkdpost import InputError


def square_and_process(number):
    return number**2, os.getpid()


def refuse_three(number):
    if number == 3:
        raise InputError("job 3: is refused")
    return number


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def announce_and_hang(number):
    """Job 0 returns at once. Any other prints its process's id, and never ends."""
    if number:
        os.write(1, b"%d\n" % os.getpid())
        threading.Event().wait()
    return os.getpid()


def touch(path):
    path.touch()
