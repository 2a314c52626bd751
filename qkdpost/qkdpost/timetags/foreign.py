"""Files that are not read: what each is, and how to get its tags out."""

import re
import struct
from pathlib import PurePath

HEAD_BYTES = 20

_SAVE = "save its times and channels as text or .npy, or hand the arrays to open_tags in Python"
_OLD_T2 = (
    "Convert it with libpicoquant: `picoquant --file-in FILE > tags.txt`, and read that with "
    "--columns channel,time_ps"
)
# Its --to-t2 leaves the delays out.
_OLD_T3 = (
    "libpicoquant's `picoquant --file-in FILE` lists each click's channel, sync count and delay: "
    "save sync count × sync period + delay, in ps, with the channel, as text or .npy"
)
_OLD_PICOQUANT = "a PicoQuant file of the kind before PTU"
_TTBIN = (
    "a .ttbin file of Swabian Instruments. Replay it into a Dump with the maker's "
    "TimeTaggerVirtual, and read that as a swabian file; or load it with its FileReader, "
    f"and {_SAVE}"
)
_HISTOGRAM = "a PicoQuant histogram, which holds no time tags. Record in T2 or T3 mode"
_HDF5 = f"an HDF5 file, such as Photon-HDF5. Load it with h5py, and {_SAVE}"
_MATLAB = f"a MATLAB file. Load it with scipy.io.loadmat, and {_SAVE}"

_BY_MAGIC = {
    rb"(HydraHarp|PicoHarp 300|TimeHarp 200)\0": (
        f"{_OLD_PICOQUANT}, such as .ht2, .ht3, .pt2 or .pt3. In T2 mode: {_OLD_T2}. "
        f"In T3 mode: {_OLD_T3}"
    ),
    rb"PQHISTO\0": _HISTOGRAM,
    rb"SITT": _TTBIN,
    rb"\x89HDF\r\n\x1a\n": _HDF5,
    rb"MATLAB \d\.\d MAT": _MATLAB,
}
_BY_SUFFIX = {
    **{end: f"{_OLD_PICOQUANT}, {end}. {_OLD_T2}" for end in (".ht2", ".pt2")},
    **{end: f"{_OLD_PICOQUANT}, {end}. {_OLD_T3}" for end in (".ht3", ".pt3", ".t3r")},
    **dict.fromkeys((".phu", ".phd", ".hhd", ".thd"), _HISTOGRAM),
    ".ttbin": _TTBIN,
    ".spc": f"a file of Becker & Hickl. Load it with tttrlib, and {_SAVE}",
    ".npz": f"an archive of NumPy arrays. Load it with numpy.load, and {_SAVE}",
}


def identify(head: bytes, name: str, *, by_name: bool) -> str | None:
    """What the file is, if its first bytes tell; or its name, where that may decide."""
    named = _BY_SUFFIX.get(PurePath(name).suffix.lower())
    for magic, what in _BY_MAGIC.items():
        if re.match(magic, head):
            return named if named and what.startswith(_OLD_PICOQUANT) else what
    return _epoch(head, name if by_name else "") or (named if by_name else None)


def _epoch(head: bytes, name: str) -> str | None:
    """qcrypto's packets start with their type and their epoch, which is also their name."""
    if len(head) < HEAD_BYTES:
        return None
    tag, epoch, _, *bits = struct.unpack("<5I", head[:HEAD_BYTES])
    kind = tag & ~0x100
    if kind == 1 and bits == [49, 4]:
        return (
            "a type 1 epoch of qcrypto. Join the epochs in order, each without its first 20 and "
            "last 8 bytes (`tail -c +21 FILE | head -c -8`), and read that as an s15-legacy file"
        )
    if 1 <= kind <= 4 and PurePath(name).name.lower() == f"{epoch:08x}":
        return (
            f"a type {kind} epoch of qcrypto, which does not hold both times and detectors. "
            "Record the output of readevents instead, which is an s15 or s15-legacy file"
        )
    return None
