import os
import resource
import stat

import pytest

from qkdpost import InputError, StorageError
from qkdpost.formats.key_file import private_file


@pytest.fixture
def old_key(tmp_path):
    path = tmp_path / "key.bin"
    path.write_bytes(b"old")
    path.chmod(0o644)
    return path


def write(path, data, then_raise=None):
    with private_file(path) as file:
        file.write(data)
        if then_raise:
            raise then_raise


def test_the_file_appears_whole_and_is_private_from_the_start(old_key):
    with private_file(old_key) as file:
        file.write(b"new")
        file.flush()
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
        assert old_key.read_bytes() == b"old"
    assert old_key.read_bytes() == b"new"
    assert stat.S_IMODE(old_key.stat().st_mode) == 0o600
    assert list(old_key.parent.iterdir()) == [old_key]


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), FileNotFoundError(2, "gone", "other")])
def test_a_failure_elsewhere_passes_through_and_changes_nothing(old_key, failure):
    with pytest.raises(type(failure)):
        write(old_key, b"new", failure)
    assert old_key.read_bytes() == b"old"
    assert list(old_key.parent.iterdir()) == [old_key]


def test_a_write_that_finds_no_room_says_so_and_changes_nothing(old_key):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(StorageError, match=r"key\.bin: was not written: File too large"):
            write(old_key, bytes(2**20 + 1))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert old_key.read_bytes() == b"old"
    assert list(old_key.parent.iterdir()) == [old_key]


def test_a_path_that_cannot_be_a_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=r"the folder .*absent does not exist"):
        write(tmp_path / "absent" / "key.bin", b"new")
    for path in tmp_path, tmp_path / "pipe":
        with pytest.raises(InputError, match="name an ordinary file"):
            write(path, b"new")


def test_a_link_is_written_through(old_key):
    link = old_key.with_name("link")
    link.symlink_to(old_key)
    write(link, b"new")
    assert link.is_symlink()
    assert old_key.read_bytes() == b"new"
