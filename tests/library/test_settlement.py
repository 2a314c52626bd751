import pytest

from qkdpost import Counts, InputError, key_length
from qkdpost.results import cautions
from qkdpost.settlement import discard, finalize
from support.blocks import EXAMPLE, plausible_counts

UNKNOWN_ERRORS = {"key": {"detections": EXAMPLE["key"]["detections"]}, "leak_bits": None}
PROVISIONAL = key_length(Counts(**EXAMPLE | UNKNOWN_ERRORS)) | {"block": 7, "segments": [[1, 9]]}


def test_finalize_recomputes_every_length_with_the_real_leak():
    final = finalize(PROVISIONAL, EXAMPLE["leak_bits"], EXAMPLE["key"]["errors"])
    expected = key_length(Counts(**EXAMPLE))
    assert (final["status"], final["block"], final["segments"]) == ("final", 7, [[1, 9]])
    assert (final["methods"], final["counts"]) == (expected["methods"], expected["counts"])


def test_the_same_values_again_are_harmless_and_others_are_refused():
    final = finalize(PROVISIONAL, 200_000, [15000, 9000, 30])
    assert finalize(final, 200_000, [15000, 9000, 30]) == finalize(final, 200_000) == final
    for other in (199_999, None), (200_000, [15000, 9000, 31]):
        with pytest.raises(InputError, match="already final with leak_bits = 200000"):
            finalize(final, *other)


def test_a_leak_in_bytes_is_refused():
    with pytest.raises(InputError, match="leak_bits = 24018: must be at least half the Shannon"):
        finalize(PROVISIONAL, 192147 // 8)
    assert finalize(PROVISIONAL, 82_000)["status"] == "final"


@pytest.mark.parametrize("errors", [[1, 2], [0, 0, 338], [-1, 0, 0]])
def test_impossible_key_errors_are_refused(errors):
    with pytest.raises(InputError, match=r"block 7: key\.errors"):
        finalize(PROVISIONAL, 200_000, errors)


def test_one_decoy_cannot_be_finalized_without_key_errors():
    counts = plausible_counts(1, 2)
    result = key_length(counts.replace(key={"detections": counts.key.detections}))
    with pytest.raises(InputError, match="key_errors is missing"):
        finalize(result, counts.leak)
    assert finalize(result, counts.leak, counts.key.errors)["length_bits"] > 0


def test_flags_that_claim_a_flawless_key_do_not_switch_the_check_of_the_leak_off():
    flawless = {"key": EXAMPLE["key"] | {"errors": [0, 0, 0]}, "leak_bits": None}
    result = key_length(Counts(**EXAMPLE | flawless))
    assert "set bit 7" in cautions(result)[0]
    with pytest.raises(InputError, match="Shannon"):
        finalize(result, 24_000)
    final = finalize(result, 200_000)
    assert "errors" not in final["counts"]["key"]
    assert finalize(final, 200_000) == final


def test_counts_with_a_leak_in_bytes_come_with_a_caution():
    assert "in bytes" in cautions(key_length(Counts(**EXAMPLE | {"leak_bits": 24_000})))[0]


def test_a_discarded_block_has_no_key_and_stays_discarded():
    gone = discard(finalize(PROVISIONAL, 200_000), "the hashes\ndiffered")
    assert (gone["status"], gone["length_bits"]) == ("discarded", 0)
    assert gone["reason"].endswith("the hashes differed")
    assert not any(entry["length_bits"] for entry in gone["methods"].values())
    assert discard(gone, "again") == gone
    with pytest.raises(InputError, match="was discarded"):
        finalize(gone, 200_000)
