import io
import random
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import Batch, InputError, encode_codes
from qkdpost.formats.csv_log import read_csv_log, write_csv_log
from qkdpost.records import BATCH_RECORDS, UNKNOWN, stream_from_records
from qkdpost.text import decoding
from support import make_config, rounds
from support.saved_forms import SAVED_FORMS, damaged

LINK = make_config().link
HEADER = "pulse,intensity,alice_basis,bob_basis,error\n"
ROWS = [
    (1000 + 37 * n, n % 3, n // 2 % 2, n // 4 % 2, [0, None, 1, 0, 1][n % 5]) for n in range(20)
]
RECORDS = [(row[0], int(encode_codes(*row[1:4], row[4] or 0, row[4] is None))) for row in ROWS]


def log(header=HEADER, pulse=str, intensity="012", basis="XZ", error=("0", "1", "")):
    return header + "".join(
        f"{pulse(p)},{intensity[i]},{basis[a]},{basis[b]},{error[2 if e is None else e]}\n"
        for p, i, a, b, e in ROWS
    )


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def backwards(text):
    return each_line(text, lambda line: ",".join(line.split(",")[::-1]))


MU_LOG = log(HEADER.replace("intensity", "mu"), intensity=LINK.intensities)
BITS_HEADER = HEADER.replace("error", "alice_bit,bob_bit")
STYLES = {
    "indices": log(),
    "names": log(intensity=["Signal", "decoy", "VACUUM"], error=["false", "TRUE", "NA"]),
    "mu": MU_LOG,
    "bits": log(BITS_HEADER, basis="01", error=["1,1", "0,1", "1,"]),
}
LAYOUTS = {
    "semicolons and decimal commas": MU_LOG.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"0\.(\d+)", r'"0,\1"', MU_LOG),
    "single precision": log(
        HEADER.replace("intensity", "µ"), intensity=np.float32(LINK.intensities).tolist()
    ),
    "tabs, trimmed": each_line(log().replace(",", "\t"), str.strip),
    "aligned by spaces": log().replace(",", "    "),
    "spaces": each_line(log().replace(",", " , "), " {} ".format),
    "wide padding": log().replace(",", "," + " " * 40),
    "quotes": each_line(log().replace(",", '", "'), '"{}"'.format),
    "reordered": backwards(log()),
    "extra columns": each_line(log(), '7,{},"a, ""b""",5" spool'.format),
    "a separator ends each row": HEADER + log("").replace("\n", ",\n"),
    "no separator before an empty last cell": log().replace(",\n", "\n"),
    "rows of separators": log() + ",,,,\n" * 3,
    "words as headings": log("Pulse #,Intensity,Alice's basis,bobBasis,ERROR\n"),
    "a comment lists the columns": "# " + HEADER + "Run 5\n" + log(),
    "comments between rows": log().replace("\n1", "\n# fine, so far\n1"),
    "Excel's first line": "sep=;\n" + log().replace(",", ";"),
    "files joined": log().replace("\n1370", "\n\ufeff" + HEADER + "1370"),
    "pandas": log(pulse=float, intensity=["0.0", "1.0", "2.0"], error=["0.0", "1.0", ""]),
    "numpy.savetxt": log(
        "# " + HEADER, "{:.18e}".format, basis=["0.000e+00", "1.000e+00"], error=[0, 1, "nan"]
    ).replace(",", " "),
    "numpy.savetxt with commas": log("# " + HEADER),
    "German flags": log(error=["FALSCH", "WAHR", ""]),
}


@pytest.fixture
def read(tmp_path):
    def batches(data, link=LINK, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return list(read_csv_log(path, link, **options))

    return batches


def records(batches):
    return [pair for b in batches for pair in zip(b.pulses.tolist(), b.codes.tolist(), strict=True)]


def written(*batches):
    file = io.BytesIO()
    write_csv_log(file, batches, LINK)
    return file.getvalue()


def batch(pulses, codes, stream="s", **extras):
    return Batch(stream, None, np.array(pulses, np.uint64), np.array(codes, np.uint8), **extras)


WHOLE = batch(*zip(*RECORDS, strict=True))
STREAM = stream_from_records(WHOLE.pulses, WHOLE.codes)


@pytest.mark.parametrize("form", SAVED_FORMS)
@pytest.mark.parametrize("style", STYLES)
def test_every_saved_form_gives_the_same_records_and_stream(read, style, form):
    batches = read(SAVED_FORMS[form](STYLES[style]))
    assert records(batches) == RECORDS
    assert {(each.stream, each.seq) for each in batches} == {(STREAM, None)}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_records(read, layout):
    assert records(read(LAYOUTS[layout])) == RECORDS


def test_the_stream_is_the_same_however_the_file_is_cut_into_pieces(read, monkeypatch):
    monkeypatch.setattr(decoding, "PIECE_BYTES", 20)
    assert {each.stream for each in read(log())} == {STREAM}
    assert {each.stream for each in read(log(), stream="mine")} == {"mine"}


def test_a_long_log_comes_in_batches_and_reports_every_byte(read):
    pulses = np.arange(3 * BATCH_RECORDS)
    data, steps = SAVED_FORMS["gzip"](written(batch(pulses, pulses % 3)).decode()), []
    batches = read(data, advance=steps.append)
    assert max(map(len, batches)) <= BATCH_RECORDS
    assert np.array_equal(np.concatenate([each.pulses for each in batches]), pulses)
    assert sum(steps) == len(data)


@pytest.mark.parametrize("piece", [1, 2**19])
@pytest.mark.parametrize(("pulse", "cause"), [(1703, "repeats"), (5, "out of order after 1703")])
def test_rows_out_of_order_are_refused_with_their_line(read, monkeypatch, piece, pulse, cause):
    monkeypatch.setattr(decoding, "PIECE_BYTES", piece)
    with pytest.raises(InputError, match=f"log.csv: line 22: pulse = '{pulse}': .*{cause}"):
        read(f"{log()}{pulse},0,X,X,0\n")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (MU_LOG + "2000,0.41,X,X,0\n", r"line 22: mu = '0.41': must match .* \[0.4, 0.15, 0.0002"),
        (HEADER + "1,3,X,X,0\n", "intensity = '3': .* indices count from 0"),
        (HEADER + "1,0.4,X,X,0\n", "must be called mu"),
        (HEADER + "1,sgnal,X,X,0\n", r"one of \['signal'"),
        (HEADER + ",decoy,X,X,\n", "pulse is empty: must be a whole number$"),
        (HEADER + "1,,X,X,0\n", "intensity is empty"),
        (HEADER + "1,0,Y,X,0\n", "alice_basis = 'Y': must be X or Z"),
        (HEADER + "1,0,X\n", "bob_basis is empty"),
        (HEADER + "1,0,X,1\n", "line 2 has 4 cells, but the header has 5"),
        (HEADER.replace("pulse", "puls") + log("") + log(), "line 22: the header lies below rows"),
        (HEADER + "1,0,X,X,2\n", "error = '2': must be 0 or 1"),
        (HEADER.replace("error", "alice_bit"), "lacks the column error or alice_bit and bob_bit"),
        ("mu," + HEADER + "0.4,1,1,X,X,0\n", "mu = '0.4': is not the intensity"),
        ("error," + BITS_HEADER + "0,1,0,X,X,0,1\n", "contradicts alice_bit and bob_bit"),
    ],
)
def test_a_bad_cell_is_refused_with_the_cause(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.mark.parametrize("typo", ["{}x", "{} {}", '"{}"",x"'])
def test_a_message_is_the_same_whatever_the_key_bits_are(read, typo):
    messages = set()
    for bit in "0", "1", "true", "false":
        with pytest.raises(InputError, match="line 2: alice_bit") as failure:
            read(f"{BITS_HEADER}5,0,X,X,{typo.format(bit, bit)},{bit}\n")
        messages.add(str(failure.value))
    assert len(messages) == 1


@pytest.mark.parametrize("last", range(5))
@pytest.mark.parametrize("heading", ["intensity", "mu"])
def test_a_row_cut_anywhere_is_refused_or_read_as_it_was_meant(read, heading, last):
    link = make_config(link={"intensities": [0.15, 0.1, 0], "names": ["d2", "d", "v"]}).link
    names = link.intensities if heading == "mu" else link.names
    text = log(HEADER.replace("intensity", heading), intensity=names, error=["no", "yes", "no"])
    text += f"2000,{names[0]},Z,Z,yes\n"
    text = each_line(text, lambda line: ",".join(np.roll(line.split(","), 4 - last)))
    whole = records(read(text, link))
    refusals = 0
    for end in range(text.rindex("\n", 0, -1) + 2, len(text)):
        try:
            assert records(read(text[:end], link)) == whole
        except InputError as error:
            refusals += "cut off mid-write" in str(error)
    assert refusals >= len(text.splitlines()[-1]) - 3


def test_an_empty_last_outcome_is_unknown_where_such_rows_have_been(read):
    assert records(read(HEADER + "1,0,X,X,\n2,0,Z,Z,1\n3,0,X,X,"))[-1] == (3, UNKNOWN)
    with pytest.raises(InputError, match="start of None"):
        read(HEADER + "1,0,X,X,None\n3,0,X,X,No")


def test_the_written_log_is_plain():
    assert written(batch([0, 10], [0x80, 0x71]), batch([], []), batch([2**64 - 1], [0x12])) == (
        f"{HEADER}0,0,X,X,\n10,1,Z,Z,1\n18446744073709551615,2,Z,X,0\n".encode()
    )


@given(st.dictionaries(st.integers(0, 2**64 - 1), st.sampled_from([code for _, code in RECORDS])))
def test_what_is_written_is_read_back(tmp_path_factory, by_pulse):
    pulses = sorted(by_pulse)
    path = tmp_path_factory.getbasetemp() / "round trip.csv"
    path.write_bytes(written(batch(pulses, [by_pulse[pulse] for pulse in pulses])))
    assert records(read_csv_log(path, LINK)) == sorted(by_pulse.items())


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (batch([9], [0], gaps=((6, 7),)), "gaps, which a CSV log cannot hold; write a .qkdlog"),
        (batch([9], [0], warnings=("not secret",)), "warnings"),
        (batch([9], [0], stream="other"), "two streams"),
        (batch([5], [0]), "must rise"),
        (batch([9], [3]), "intensity = 3"),
    ],
)
def test_what_a_csv_log_cannot_hold_is_refused(second, message):
    with pytest.raises(InputError, match=message):
        written(batch([5], [0]), second)


def outcome(read, data):
    try:
        return records(read(data))
    except InputError as error:
        return str(error)


@pytest.mark.soak
def test_damaged_logs_give_rising_records_or_one_printable_message(read):
    rng = random.Random(1)
    samples = [text.encode() for text in (STYLES | LAYOUTS).values()]
    samples += [form(log()) for form in SAVED_FORMS.values()]
    results = [outcome(read, damaged(rng.choice(samples), rng)) for _ in range(rounds(750))]
    for result in results:
        if isinstance(result, str):
            assert "log.csv: " in result
            assert result.isprintable()
        else:
            assert sorted(dict(result).items()) == result
            assert all(code & 15 < 3 for _, code in result)
    assert {type(result) for result in results} == {list, str}


@pytest.mark.soak
def test_splitting_all_lines_at_once_agrees_with_splitting_one_by_one(read, monkeypatch):
    rng = random.Random(2)
    samples = [text.encode() for text in (STYLES | LAYOUTS).values()]
    files = [damaged(rng.choice(samples), rng) for _ in range(rounds(500))]
    at_once = [outcome(read, data) for data in files]
    monkeypatch.setattr("qkdpost.text.table.reader.split_regular", lambda *_: None)
    assert [outcome(read, data) for data in files] == at_once
