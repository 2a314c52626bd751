"""What a result tells beside its length, as a dict, a table and a DataFrame."""

import copy
import json
import math
import pickle
import pydoc

import msgpack
import numpy as np
import pytest

import qkdpost
from qkdpost import Engine, InputError, figures, key_length, settlement, to_dataframe
from qkdpost.bounds import joint
from qkdpost.results import bound_inputs
from qkdpost_simulators import LinkSimulator
from support import make_config
from support.blocks import EXAMPLE, batch


def simulated(km=25, **link):
    config = make_config(link=link, channel={"distance_km": km})
    drawn, engine = LinkSimulator(config, seed=1).draw(1_000_000), Engine(config)
    engine.feed(batch("a", 0, drawn.pulses, drawn.codes))
    return engine.close(), drawn


@pytest.fixture(scope="module")
def result():
    return simulated()[0]


@pytest.mark.parametrize("key_basis", "XZ")
def test_every_record_is_in_one_column(key_basis):
    result, drawn = simulated(key_basis=key_basis, key_basis_probability=[0.8, 0.5])
    row, key = figures.row(result), "XZ".index(key_basis)
    index, alice, bob = drawn.codes & 15, drawn.codes >> 4 & 1, drawn.codes >> 5 & 1
    for name, sent, got in [
        ("key_detections", key, key),
        ("test_detections", 1 - key, 1 - key),
        ("mismatched_key", key, 1 - key),
        ("mismatched_test", 1 - key, key),
    ]:
        found = np.bincount(index[(alice == sent) & (bob == got)], minlength=3).tolist()
        assert [row[f"{name}_{n}"] for n in range(3)] == found
    signal = np.count_nonzero(index == 0) / (0.3 * row["pulses"])
    assert [row[f"{kind}gain_0"] for kind in ("", "key_", "test_")] == pytest.approx(
        [signal] * 3, rel=0.02
    )
    assert (row["start_s"], row["end_s"]) == (drawn.pulses[0] / 1e9, (drawn.pulses[-1] + 1) / 1e9)
    assert settlement.finalize(result, 90_000)["mismatched"] == result["mismatched"]


def test_the_loss_comes_from_the_gains_without_dark_counts(result):
    gains = [1 - (1 - 1e-3) * math.exp(-0.05 * mu) for mu in EXAMPLE["intensities"]]
    rows = figures.per_intensity(result, 1)
    rows = [row._replace(gain=gain) for row, gain in zip(rows, gains, strict=True)]
    assert figures.total_loss_db(rows) == pytest.approx(-10 * math.log10(0.05))
    far, near = (figures.row(each)["total_loss_db"] for each in (simulated(75)[0], result))
    assert far - near == pytest.approx(10, abs=0.05)


def test_each_basis_has_its_own_error_rate(result):
    known = key_length(EXAMPLE)
    assert known["key_error_rate"] == 24_431 / 1_000_000
    assert known["test_error_rate"] == 4411 / 183_673
    assert (result["key_error_rate"], result["test_error_rate"]) == (None, result["error_rate"])


def test_a_method_reports_the_photons_that_it_proves():
    counts = qkdpost.Counts(**EXAMPLE | {"key": {"detections": [639_475, 360_188, 3370]}})
    methods = key_length(counts)["methods"]
    source, seen, _ = bound_inputs(counts)
    proved = [math.floor(bits) for bits in joint.vacuum_and_single_photons(source, seen)]
    assert min(proved) > 0
    for name, expected in ("joint", proved), ("guarded", proved), ("II", [None, None]):
        assert [methods[name]["vacuum_bits"], methods[name]["single_photon_bits"]] == expected
    assert 0 < methods["lim2014"]["single_photon_bits"] < proved[1]


def test_a_result_prints_as_a_table_and_stays_a_dict(result):
    final = settlement.finalize(result, 95_000) | {"warnings": ["<b>"]}
    for each in result, final, key_length(EXAMPLE), pickle.loads(pickle.dumps(copy.copy(result))):
        assert len(str(each).splitlines()) < 15
        assert f"{each['length_bits']:,} of" in repr(each)
        assert json.loads(json.dumps(each)) == msgpack.unpackb(msgpack.packb(each)) == dict(each)
    assert "&lt;b&gt;" in final._repr_html_()
    del final["methods"]
    assert repr(final) == repr(dict(final))


def test_results_become_a_dataframe(result):
    two = {"intensities": [0.4, 0.15], "probabilities": [0.5, 0.5], "key_basis_probability": 0.7}
    two |= {"key": {"detections": [900, 300]}, "test": {"detections": [90, 30], "errors": [2, 1]}}
    frame = to_dataframe(iter([key_length(two), result]))
    assert list(frame) == figures.columns(3)
    assert frame["length_bits"].tolist() == [0, result["length_bits"]]
    assert frame["mu_2"].isna().tolist() == [True, False]
    assert frame["key_error_rate"].dtype == float
    assert (len(to_dataframe(result)), len(to_dataframe([]))) == (1, 0)
    with pytest.raises(InputError, match="each must be a block's result"):
        to_dataframe([EXAMPLE])


@pytest.mark.parametrize("name", [name for name in qkdpost.__all__ if name != "METHODS"])
def test_help_is_plain(name):
    text = pydoc.plain(pydoc.render_doc(getattr(qkdpost, name)))
    assert len(text.splitlines()) < 170
    noise = "Annotated", "Validator", "FieldInfo", "_SupportsArray", "numpy.dtype"
    assert [word for word in noise if word in text] == []
