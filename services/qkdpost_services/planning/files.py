"""The planner's files hold no secrets, but must never be seen half-written either."""

import os
from pathlib import Path

from qkdpost.formats.key_file import private_file


def write_whole(path: Path, content: bytes) -> None:
    """Replace `path` in one step. It keeps its mode, or gets that of any new file."""
    umask = os.umask(0o077)
    os.umask(umask)
    mode = path.stat().st_mode & 0o777 if path.exists() else 0o666 & ~umask
    with private_file(path) as file:
        file.write(content)
    path.chmod(mode)
