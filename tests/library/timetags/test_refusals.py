"""Files that are not read, and readings that cannot be true."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.timetags import SYNC, TagReader, open_tags, summarize
from qkdpost_simulators.tags.files import ptu_header

CASES = Path(__file__).parent / "cases"


def refusal(data, name, format=None):
    with pytest.raises(InputError) as caught:
        summarize(TagReader(io.BytesIO(data), name, format))
    return str(caught.value)


@pytest.mark.parametrize(
    ("head", "name", "words"),
    [
        (b"HydraHarp", "a.ht2", ".ht2. Convert it with libpicoquant"),
        (b"PicoHarp 300", "a.PT3", "sync period + delay"),
        (b"HydraHarp", "standard input", "such as .ht2, .ht3"),
        (b"", "a.ht3", "before PTU, .ht3"),
        (b"PQHISTO", "a", "histogram"),
        (b"SITT", "a", ".ttbin"),
        (b"", "a.1.ttbin", "FileReader"),
        (b"\x89HDF\r\n\x1a\n", "a", "h5py"),
        (b"PK\3\4", "a.npz", "numpy.load"),
        (struct.pack("<5I", 0x101, 7, 9, 49, 4), "a", "type 1 epoch of qcrypto"),
        (struct.pack("<5I", 0x102, 0xB1A2, 9, 17, 1), "t2/0000b1a2", "type 2 epoch"),
        (bytes.fromhex("87B391FA") + bytes(36) + bytes(range(90)), "a.bin", "compressed"),
    ],
)
def test_a_file_that_is_not_read_is_named(head, name, words):
    message = refusal(head + bytes(80), name)
    assert (words in message, "pass --format" in message) == (True, False)


def test_a_magic_counts_against_a_stated_format_and_a_name_does_not():
    assert ".ttbin" in refusal(b"SITT" + bytes(76), "a", "s15")
    assert summarize(TagReader(io.BytesIO(bytes(16)), "a.ttbin", "swabian"))["records"] == 1


def test_the_advice_for_a_qcrypto_epoch_gives_its_tags():
    epoch = struct.pack("<9I", 1, 0, 1, 49, 4, 0, 32 << 10 | 2, 0, 0)
    assert "tail -c +21 FILE | head -c -8" in refusal(epoch, "00000000")
    summary = summarize(TagReader(io.BytesIO(epoch[20:-8]), "a", "s15-legacy"))
    assert (summary["clicks"], summary["last_ps"]) == ({"2": 1}, 125)


def test_hexadecimal_words_are_not_taken_for_a_table():
    assert "pass --format" in refusal(b"0000000100008001\n" * 9, "a.txt")


def test_the_known_files_that_cannot_be_true():
    assert "no detector clicks so fast" in refusal(
        (CASES / "one_channel.bin").read_bytes(), "a", "s15"
    )
    message = refusal((CASES / "t3_labelled_t2.ptu").read_bytes(), "a")
    assert "TTResultFormat_TTTRRecType = 0x00010206 says T2" in message
    assert "Measurement_Mode = 3 says T3" in message


@pytest.mark.parametrize("entry", [{"Measurement_Mode": 2}, {"TTResultFormat_BitsPerRecord": 64}])
def test_a_t3_header_may_contradict_itself_too(entry):
    assert f"but {next(iter(entry))} =" in refusal(ptu_header(0x01010304, 0, 1e-8, **entry), "a")


def test_microseconds_that_are_taken_for_picoseconds_are_too_fast():
    text = "time,channel\n" + "".join(f"{10 * row},{row % 4}\n" for row in range(300))
    assert "--time-unit" in refusal(text.encode(), "a")


def count(times, channels):
    with open_tags((times, np.resize(channels, len(times)))) as reader:
        return sum(map(len, reader))


def test_only_one_channels_burst_is_too_fast():
    assert count(np.arange(2000) * 300, [1]) == 2000
    assert count(np.arange(2000) * 10, range(64)) == 2000
    assert count(np.arange(2000) * 10, [SYNC]) == 2000
    assert count(np.arange(31), [1]) == 31


@pytest.mark.parametrize("lead", range(0, 40, 3))
def test_a_burst_is_found_wherever_it_lies_and_however_it_arrives(lead):
    times = np.append(np.arange(-lead, 0) * 10**6, np.arange(32) * 250)
    with pytest.raises(InputError, match="32 clicks within 7,750 ps"):
        count(times, [1])
    singly = (([time], [1]) for time in times)
    with pytest.raises(InputError, match="32 clicks within"), open_tags(singly) as reader:
        list(reader)
