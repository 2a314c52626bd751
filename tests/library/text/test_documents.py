import gzip
import io
import json
import random
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import Config, Counts, InputError, read_config, read_counts
from qkdpost.text.decoding import open_text
from qkdpost.text.documents import document_lines, parse_document, read_toml
from support import CONFIG_TEXT, rounds
from support.saved_forms import SAVED_FORMS, damaged

COUNTS_TEXT = """\
{"intensities": [0.4, 0.15, 0.0002], "probabilities": [0.3, 0.45, 0.25],
 "key_basis_probability": 0.7,
 "key": {"detections": [639475, 360188, 337], "errors": [15649, 8747, 35]},
 "test": {"detections": [117560, 66060, 53], "errors": [2809, 1595, 7]},
 "eps_sec": 1e-10, "leak_bits": 192147}
"""
NAMELESS = CONFIG_TEXT.replace('names = ["signal", "decoy", "vacuum"]', 'key_basis = "Z"')
KINDS = {
    "config": (NAMELESS, read_config, Config(**tomllib.loads(NAMELESS))),
    "counts": (COUNTS_TEXT, read_counts, Counts(**json.loads(COUNTS_TEXT))),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("documents") / "file"

    def save(data):
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return path

    return save


def read_json(path):
    with open_text(path) as text:
        return parse_document(document_lines(text, text.name, "JSON"), text.name, "JSON")


def edited(text, edits):
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize("form", SAVED_FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_saved_form_gives_the_same_settings(saved, kind, form):
    text, read, expected = KINDS[kind]
    assert read(saved(SAVED_FORMS[form](text))) == expected


TYPED_IN_BOTH = [
    {"0.": "0,"},
    {", ": "; ", "0.": "0,"},
    {"0.": "0,", " ": ""},
    {"0.15": "0,15"},
    {"0.": "."},
    {"0.4, 0.15, 0.0002": "0.4 0.15 2e−4"},
    {"0.3, 0.45, 0.25": "30%, 45 %, 25%,"},
    {"0.7": '"0,7"'},
    {"0.7": "[0,7, 0,7]"},
    {" ": "\u00a0"},
    {" ": "\t"},
    {'"': "'"},
    {'"': ""},
    {"key_basis_probability": "keyBasisProbability"},
    {"\n": " # Alice's [0,4\n"},
    {"\n": " // a note\n"},
]


@pytest.mark.parametrize(
    ("kind", "edits"),
    [
        *((kind, edits) for kind in KINDS for edits in TYPED_IN_BOTH),
        ("config", {"key_basis_probability": "Key Basis Probability"}),
        ("config", {'"Z"': "“Z”"}),
        ("config", {'"Z"': "„z“"}),
        ("config", {"1_000_000": "1e6"}),
        ("config", {"1_000_000": "1000000.0"}),
        ("config", {"1_000_000": "1,000,000"}),
        ("config", {"1_000_000": "1.000.000"}),
        ("counts", {'"key"': "‘key’"}),
        ("counts", {"639475, ": "639475,"}),
        ("counts", {"639475": "639475,0"}),
        ("counts", {"639475": "6.39475e5"}),
        ("counts", {"192147": "192147.0,"}),
    ],
)
def test_what_has_one_reading_is_read_so(saved, kind, edits):
    text, read, expected = KINDS[kind]
    assert read(saved(edited(text, edits))) == expected


@pytest.mark.parametrize(
    ("intensities", "probabilities", "expected"),
    [
        ("0,4, 0,15", "0,7, 0,3", (0.4, 0.15)),
        ("0,4,0,15", "0,7,0,3", (0.4, 0.15)),
        ("1, 0,5", "0.7, 0.3", (1, 0.5)),
        ("1, 0,5", "0.5, 0.2, 0.3", (1, 0, 5)),
    ],
)
def test_the_rules_choose_between_a_lists_readings(saved, intensities, probabilities, expected):
    edits = {"0.4, 0.15, 0.0002": intensities, "0.3, 0.45, 0.25": probabilities}
    assert read_config(saved(edited(NAMELESS, edits))).link.intensities == expected


@pytest.mark.parametrize(
    ("kind", "edits", "message"),
    [
        ("config", {"0.4, 0.15, 0.0002": "0,4, 0,15"}, "each of the 2 intensities"),
        ("config", {"0.": "0,", "45": "46"}, "must sum to 1, but sum to 1.01"),
        ("config", {"1_000_000": "1,000"}, "could mean 1000 or 1"),
        ("config", {"1e9": "nan"}, "link.pulse_rate_hz = 'nan': must be a number"),
        ("config", {"1e9": "1e9 // 2"}, "= '1e9 // 2': must be a number"),
        ("config", {"1e9": "1e9 /* Hz"}, "line 6: a comment starts with /. but never ends"),
        ("config", {"1e9": "10⁹"}, "must be a number"),
        ("config", {"1e9": "1 GHz"}, "= '1 GHz': must be a number"),
        ("config", {'"Z"': '"Z'}, "line 5: .* a closing quote is missing"),
        ("config", {"pulse_rate_hz": "key_basis"}, "line 6: .* this key is given twice"),
        ("config", {"pulse_rate_hz": "KEY_BASIS"}, "is given twice"),
        ("config", {"[block]": "[link]"}, "line 8: .* this table is given twice"),
        ("config", {"1e9": ""}, "line 6: 'pulse_rate_hz =': not TOML: a value is missing"),
        ("config", {"pulse_rate_hz": "a." * 5000 + "a"}, "nested more than 16 deep"),
        ("counts", {"eps_sec": "leak_bits"}, "the key 'leak_bits' is given twice"),
        ("counts", {"0.4,": "NaN,"}, r"intensities\[0\] = 'NaN': must be a number"),
        ("counts", {"1e-10": "1e999"}, "must be a finite number"),
        ("counts", {"192147": "192.000"}, "could mean 192000 or 192"),
        ("counts", {"639475": "1.23457E+11"}, "was rounded"),
        ("counts", {"639475": "639,475"}, "one entry for each of the 3"),
        ("counts", {"192147": "9007199254740993.0"}, "write every digit"),
        ("counts", {"192147": "9" * 5000}, "must be a whole number"),
        ("counts", {"147}": ""}, "line 5: .* it ends before its last bracket"),
        ("counts", {"147}": "147}\n{}"}, "line 6: .* a file holds only one"),
        ("counts", {"0.7": "[" * 5000}, "nested more than 16 deep"),
        ("counts", {"0.7": "[" + "[0,1], " * 9 + "]"}, "too many lists"),
        ("counts", {COUNTS_TEXT: " \n"}, "is empty"),
        ("counts", {"key": "\1"}, "binary data"),
    ],
)
def test_what_has_none_is_refused_with_the_cause(saved, kind, edits, message):
    text, read, _ = KINDS[kind]
    with pytest.raises(InputError, match=f"file: .*{message}"):
        read(saved(edited(text, edits)))


def test_a_document_is_refused_by_its_unpacked_size(saved):
    with pytest.raises(InputError, match="larger than 1,048,576 bytes"):
        read_counts(saved(gzip.compress(b" " * 2**20) * 4000))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"link\.toml: cannot be read: No such file"):
        read_toml(tmp_path / "link.toml")


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(COUNTS_TEXT.encode("utf-16"))))
    assert read_json("-") == json.loads(COUNTS_TEXT)


TEXT = st.text("a#/*\"'“”\\,;:=[]{} 0.\n")
VALUES = st.recursive(
    st.booleans() | st.integers(-(10**20), 10**20) | st.floats(-1e99, 1e99) | TEXT,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(TEXT, inner, max_size=4),
    max_leaves=12,
)


@given(st.dictionaries(TEXT, VALUES), st.sampled_from([None, 2]))
def test_sound_json_is_read_as_it_stands(saved, table, indent):
    assert read_json(saved(json.dumps(table, indent=indent, ensure_ascii=False))) == table


def test_sound_toml_is_read_as_it_stands(saved):
    text = """
        a.b = [ # first
            1, 2,
        ]
        "c # d" = 'C:\\runs\\“new”'
        e = { 1 = 0,2 = 5, f = [[1, 2], [3], []], g = "0,4; x" }
        h = \"\"\"two
        lines = "0,4" # not a comment\"\"\"
        [[i]]
        j = 0x1F
        [[i]]
        k = true
        [l.m]
        [l.0]
    """
    assert read_toml(saved(text)) == tomllib.loads(text)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.soak
def test_damaged_documents_give_settings_or_one_printable_message(saved, kind):
    text, read, _ = KINDS[kind]
    rng = random.Random(3)
    samples = [text.encode(), text.replace("0.", "0,").encode()] * 20
    samples += [form(text) for form in SAVED_FORMS.values()]
    messages = []
    for _ in range(tries := rounds(1000)):
        try:
            read(saved(damaged(rng.choice(samples), rng)))
        except InputError as error:
            messages.append(str(error))
    assert 0.5 < len(messages) / tries < 0.99
    assert all("file: " in message and message.isprintable() for message in messages)
