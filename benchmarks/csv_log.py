"""Reading a clean CSV log, beside numpy.loadtxt on the same file.

loadtxt cannot read letters, names or empty cells as numbers. It is given its quickest way to
keep every column: integers where they are integers, and short byte strings for the rest.
"""

import tempfile
from collections import deque
from pathlib import Path

import numpy as np

from harness import Row, best_seconds
from qkdpost import Link
from qkdpost.formats.csv_log import read_csv_log

ROWS = 500_000
LINK = Link(
    intensities=(0.4, 0.15, 0.0002),
    probabilities=(0.3, 0.45, 0.25),
    key_basis_probability=0.7,
    names=("signal", "decoy", "vacuum"),
)
# The intensity's column and spellings, the bases, the error flags, the line end, loadtxt's types.
STYLES = {
    "digits only": ("intensity", "012", "01", "01", "\n", "i8"),
    "X/Z, empty errors": ("intensity", "012", "XZ", ["0", "1", ""], "\n", "i8,i8,S1,S1,S1"),
    "names, CRLF": ("intensity", LINK.names, "XZ", ["0", "1", ""], "\r\n", "i8,S6,S1,S1,S1"),
    "mu, true/false": ("mu", LINK.intensities, "01", ["true", "false"], "\n", "i8,f8,i8,i8,S5"),
}


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return [_compare(Path(folder, "log.csv"), style) for style in STYLES]


def _compare(path: Path, style: str) -> Row:
    heading, intensities, bases, errors, line_end, types = STYLES[style]
    rng = np.random.default_rng(1)
    columns = [rng.geometric(1e-3, ROWS).cumsum()]
    columns += [rng.choice(list(cells), ROWS) for cells in (intensities, bases, bases, errors)]
    rows = zip(*(column.astype(str).tolist() for column in columns), strict=True)
    lines = [f"pulse,{heading},alice_basis,bob_basis,error", *map(",".join, rows), ""]
    path.write_bytes(line_end.join(lines).encode())

    ours, theirs = best_seconds(
        lambda: deque(read_csv_log(path, LINK), maxlen=0),
        lambda: np.loadtxt(path, dtype=types, delimiter=",", skiprows=1),
        rounds=7,
    )
    millions = ROWS / 1e6
    work = f"Read a CSV log: {style}"
    return Row(work, millions / ours, "M rows/s", "np.loadtxt", millions / theirs, least_ratio=0.7)
