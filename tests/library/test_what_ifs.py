"""Counts as people have them, and changes laid over counts, results and configs."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from qkdpost import Counts, Engine, InputError, key_length, read_config, read_counts, settlement
from qkdpost.config.changes import parse_changes
from support import CONFIG_TEXT, make_config
from support.blocks import EXAMPLE, batch, records
from support.saved_forms import SAVED_FORMS

TABLE = (
    "mu,p,n_Z,m_Z,n_X,m_X\n0.5,0.4,71000,,71000,710\n0.2,0.4,28980,,28980,300\n0,0.2,20,,20,10\n"
)
HALF = {"link.key_basis_probability": 0.5}
Z_KEY = HALF | {"link.key_basis": "Z"}
LOPSIDED = (
    "mu,p,n_X,m_X,n_Z,m_Z\n0.4,0.3,639475,15649,117560,2809\n"
    "0.15,0.45,360188,8747,66060,1595\n0.0002,0.25,337,35,53,7\n"
)
COUNTS_TOML = """
[key]
detections = [639475, 360188, 337]
errors = [15649, 8747, 35]
[test]
detections = [117560, 66060, 53]
errors = [2809, 1595, 7]
"""


@pytest.fixture
def saved(tmp_path):
    def save(data, name="file"):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / name

    return save


def counted(**extra):
    engine = Engine(make_config())
    engine.feed(batch("a", 0, *records(make_config(), 400_000), **extra))
    return engine.close()


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_papers_table_gives_its_length_however_it_was_saved(saved, form):
    assert key_length(saved(SAVED_FORMS[form](TABLE)), changes=Z_KEY)["length_bits"] == 34_543


@pytest.mark.parametrize(
    "text",
    [
        TABLE.rstrip(),
        "Table 2, at loss = 10 dB\n" + TABLE,
        "# method: decoy states\n% " + TABLE,
        TABLE.replace("m_Z", "gain"),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace("0.4,", "40%,").replace("mu,", "μ,").replace("n_Z", "n_{Z}"),
    ],
)
def test_a_table_may_be_typed_in_other_ways(saved, text):
    assert read_counts(saved(text), Z_KEY) == read_counts(saved(TABLE), Z_KEY)


def test_a_table_may_be_a_workbook_or_a_dataframe_or_name_the_roles(saved, tmp_path):
    frame, book = pd.read_csv(io.StringIO(TABLE)), openpyxl.Workbook()
    for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    book.save(tmp_path / "counts.xlsx")
    for counts in tmp_path / "counts.xlsx", frame, frame.set_index("mu"):
        assert key_length(counts, changes=Z_KEY)["length_bits"] == 34_543
    roles = saved(TABLE.replace("_Z", "_key").replace("_X", "_test"))
    assert key_length(roles, changes=HALF)["length_bits"] == 34_543


@pytest.mark.parametrize(("basis", "key", "test"), [("X", "key", "test"), ("z", "test", "key")])
def test_the_stated_basis_makes_the_key(saved, basis, key, test):
    counts = read_counts(saved(LOPSIDED), HALF | {"key_basis": basis})
    assert list(counts.key.detections) == EXAMPLE[key]["detections"]
    assert list(counts.test.errors) == EXAMPLE[test]["errors"]


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (TABLE, HALF, "not which one makes the key"),
        (LOPSIDED, HALF, "not which one makes the key"),
        (TABLE, {"link.key_basis": "Z"}, "key_basis_probability is missing"),
        (TABLE, HALF | {"link.key_basis": "X"}, "m_Z, are needed"),
        (TABLE.replace("n_Z", "n_test"), Z_KEY, "name both bases as X and Z"),
        (TABLE.replace(",300\n", ",\n"), Z_KEY, "line 3: m_X is empty"),
        (TABLE.replace("28980,300", "28980.5,300"), Z_KEY, "line 3: n_X = '28980.5'"),
        (TABLE.replace("m_Z", "X_errors"), Z_KEY, "mean the same"),
        (TABLE.replace("mu,", "intensity,"), Z_KEY, "lacks the column mu"),
        (TABLE.replace("m_X", "m_X (%)"), Z_KEY, r"'m_X \(%\)' is in per cent"),
        (LOPSIDED.replace("m_Z", "e_Z"), Z_KEY, "'e_Z' is not read"),
        (LOPSIDED.replace("m_Z", "QBER Z"), Z_KEY, "'QBER Z' is not read"),
        (TABLE.replace("m_Z", "Tolerance"), Z_KEY, "--set intensity_tolerance=VALUE"),
        (TABLE.replace("m_Z", "f_EC"), Z_KEY, "--set ec_efficiency=VALUE"),
        (TABLE.replace("m_Z", "Leak bits"), Z_KEY, "--set leak_bits=VALUE"),
        (TABLE.replace("m_Z", "test_unknown"), Z_KEY, "--set test.unknown=VALUE"),
        ("eps_sec,1e-20\n\n" + TABLE, Z_KEY, "'eps_sec' is a setting"),
        ("intensity_tolerance = 0.1\n" + TABLE, Z_KEY, "--set intensity_tolerance=VALUE"),
        (json.dumps(EXAMPLE | {"X": EXAMPLE["test"], "Z": EXAMPLE["key"]}), Z_KEY, "name both"),
        (TABLE + "0.1,0,1,,1,0\n" * 20, Z_KEY, "over 16 rows"),
        (TABLE, Z_KEY | {"block.seconds": 1}, "'block.seconds' cannot be set"),
        (TABLE, Z_KEY | {"security.eps_secc": None}, "did you mean 'security.eps_sec'"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(saved, text, changes, message):
    with pytest.raises(InputError, match=message):
        read_counts(saved(text), changes)


def test_counts_may_be_toml_on_their_own_or_under_a_config(saved):
    link = CONFIG_TEXT.split("names")[0].removeprefix("[link]")
    assert read_counts(saved(f"leak_bits = 192147{link}{COUNTS_TOML}")) == Counts(**EXAMPLE)
    under = saved(f"{CONFIG_TEXT}[security]\nmethod = 'II'\neps_sec = 1e-5\n{COUNTS_TOML}")
    result = key_length(under)
    assert (result["method"], result["counts"]["eps_sec"]) == ("II", 1e-5)
    with pytest.raises(InputError, match="eps_sec is given twice"):
        read_counts(saved(f"eps_sec = 1e-9\n{under.read_text()}"))


def test_counts_may_be_dicts_arrays_or_series():
    expected = key_length(Counts(**EXAMPLE))
    assert key_length(EXAMPLE) == key_length(expected["counts"]) == key_length(expected) == expected
    series = {name: pd.Series(values, index=[7, 3, 5]) for name, values in EXAMPLE["key"].items()}
    natural = {
        "intensities": pd.Series(EXAMPLE["intensities"]),
        "key_basis_probability": np.array([0.7, 0.7]),
        "key": series | {"errors": series["errors"].astype(float)},
    }
    assert Counts(**EXAMPLE | natural) == Counts(**EXAMPLE)


@pytest.mark.parametrize("counts", [None, 5, [EXAMPLE], {"counts": 1}, pd.Series([1]), "no file"])
def test_other_things_are_no_counts(counts):
    with pytest.raises(InputError):
        key_length(counts)


def test_a_result_is_worked_out_again_on_new_terms():
    result = counted()
    assert key_length(result) == result
    dearer = key_length(result, changes={"security.ec_efficiency": 1.5, "security.method": "II"})
    assert dearer["counts"]["leak_bits"] == pytest.approx(
        result["counts"]["leak_bits"] * 1.5 / 1.16, abs=2
    )
    assert (dearer["method"], dearer["warnings"]) == ("II", [])
    assert key_length(result, changes={"leak_bits": 40_000}) == settlement.finalize(result, 40_000)
    brighter = key_length(result, changes={"link.intensities": "0.41, 0.15, 0.0002"})
    assert brighter["warnings"][0].startswith("What-if")


def test_a_result_warns_for_as_long_as_it_has_less_than_its_own_tolerance():
    wide = key_length(counted(), changes={"link.intensity_tolerance": 0.05})
    exact = key_length(wide, changes={"link.intensity_tolerance": 0})
    narrow = key_length(exact, changes={"link.intensity_tolerance": 0.02})
    assert wide["warnings"] == []
    for result, used in (exact, 0.0), (narrow, 0.02):
        [warning] = result["warnings"]
        assert f"= {[0.05] * 3}, but are counted with {[used] * 3}" in warning
    assert key_length(narrow, changes={"link.intensity_tolerance": 0.05}) == wide


@pytest.mark.parametrize("changes", [{"security.eps_sec": 1e-3}, {"leak_bits": 39_000}])
def test_a_final_result_on_other_terms_is_a_what_if(changes):
    final = settlement.finalize(counted(), 40_000)
    assert key_length(final) == final
    longer = key_length(final, changes=changes)
    assert longer["length_bits"] > final["length_bits"]
    assert longer["warnings"][0].startswith("What-if")


def test_a_results_bare_counts_tell_of_the_warnings_that_they_lose(saved):
    with pytest.warns(UserWarning, match="leave out this warning: What-if: a window"):
        read_counts(saved(json.dumps(counted(warnings=("What-if: a window",)))))


@pytest.mark.parametrize("how", ["misfit", "discarded"])
def test_a_result_with_no_key_gets_none_by_being_asked_again(saved, how):
    misfit = counted(warnings=("Misfit: three states",))
    result = misfit if how == "misfit" else settlement.discard(counted(), "three states")
    path = saved(json.dumps(result))
    for given in result, path:
        again = key_length(given, "renyi", {"security.eps_sec": 1e-3})
        assert (again["length_bits"], again["reason"]) == (0, result["reason"])
    with pytest.raises(InputError, match=r"no key: .*three states"):
        read_counts(path)


def test_two_results_are_not_one_block(saved):
    with pytest.raises(InputError, match="line 2: is a second result"):
        key_length(saved(f"{json.dumps(counted())}\n" * 2))


@pytest.mark.parametrize(
    ("typed", "table", "expected"),
    [
        (["block.seconds=2"], "block", {"seconds": 2}),
        (["block.pulses=5", "Block.Pulses = 1,000,000"], "block", {"pulses": 10**6}),
        (["block.pulses=5", "Block.pulses=6", "block.pulses=7"], "block", {"pulses": 7}),
        (["security.errors-disclosed=TRUE"], "security", {"errors_disclosed": True}),
        (["security.method='renyi'"], "security", {"method": "renyi"}),
        (["link.key_basis_probability=0,8"], "link", {"key_basis_probability": (0.8, 0.8)}),
        (["link.key_basis_probability=0.8,0.5"], "link", {"key_basis_probability": (0.8, 0.5)}),
        (["link.intensities=[0,5, 0,1, 0]"], "link", {"intensities": (0.5, 0.1, 0)}),
        (["link.names=a,b,c"], "link", {"names": ("a", "b", "c")}),
        (["link.pulse_rate_hz="], "link", {"pulse_rate_hz": None}),
    ],
)
def test_a_change_is_typed_as_in_the_file(config_path, typed, table, expected):
    found = getattr(read_config(config_path, parse_changes(typed)), table)
    assert {key: getattr(found, key) for key in expected} == expected


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("renyi", "must be TABLE.KEY=VALUE"),
        ("method=renyi", "did you mean 'security.method'"),
        ("security.eps_sec=2", r"with its changes: security\.eps_sec = '2': must be"),
        ("link.intensities=[0.5", "--set link.intensities"),
        ("link.intensities=", "link.intensities is missing"),
    ],
)
def test_a_bad_change_is_named(config_path, typed, message):
    with pytest.raises(InputError, match=message):
        read_config(config_path, parse_changes([typed]))
