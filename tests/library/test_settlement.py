import math
from itertools import permutations

import pytest

from qkdpost import Counts, InputError, correction, key_length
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
    with pytest.raises(InputError, match=r"leak_bits = 24018: must be at least half.*--key-errors"):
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


ERRORS = EXAMPLE["key"]["errors"]
SHANNON = Counts(**EXAMPLE).shannon_leak
FLAGGED = key_length(Counts(**EXAMPLE | {"leak_bits": None})) | {"block": 7}


def test_a_report_shows_the_efficiency_that_it_implies():
    assert "leak_efficiency" not in PROVISIONAL
    final = finalize(PROVISIONAL, 192_147, ERRORS)
    assert (round(final["leak_efficiency"], 3), final["warnings"]) == (1.16, [])


@pytest.mark.parametrize("share", [0.58, 0.94])
def test_a_leak_clearly_under_the_limit_is_refused_where_the_keys_errors_are_known(share):
    leak = round(share * SHANNON)
    for result, errors in (PROVISIONAL, ERRORS), (FLAGGED, None):
        with pytest.raises(InputError, match=f"clearly under the Shannon.* {share} times"):
            finalize(result, leak, errors)
    [warning] = finalize(PROVISIONAL, leak)["warnings"]
    assert "at the test basis's error rate" in warning


def test_a_leak_just_under_the_limit_is_a_warning_and_one_at_it_is_none():
    [warning] = finalize(PROVISIONAL, round(0.97 * SHANNON), ERRORS)["warnings"]
    assert "only 0.97 times" in warning
    assert finalize(PROVISIONAL, round(SHANNON), ERRORS)["warnings"] == []


@pytest.mark.parametrize(
    ("result", "errors", "words"),
    [
        (PROVISIONAL, [0, 0, 0], "the test basis, which has 2.40% errors"),
        (PROVISIONAL, [100, 60, 0], "the test basis"),
        (PROVISIONAL, [24431, 0, 0], "each other: intensity 0.15 has 0 in 360,188"),
        (PROVISIONAL, [3000, 21000, 35], "each other"),
        (FLAGGED, [0, 0, 0], "the records"),
        (FLAGGED, [14000, 8747, 35], "the records"),
        (FLAGGED, [15649, 10000, 35], "the records"),
    ],
)
def test_key_errors_that_contradict_something_are_refused(result, errors, words):
    for leak in 0, 400_000:
        with pytest.raises(InputError, match=words):
            finalize(result, leak, errors)


def test_a_key_basis_may_be_much_cleaner_than_the_test_basis():
    assert finalize(PROVISIONAL, 50_000, [3130, 1750, 35])["warnings"] == []
    [warning] = finalize(PROVISIONAL, 15_000, [640, 380, 35])["warnings"]
    assert "counted them all" in warning


def test_of_two_close_accounts_of_the_errors_the_larger_counts():
    final = finalize(FLAGGED, 200_000, [15600, 8750, 35])
    assert final["counts"]["key"]["errors"] == [15649, 8750, 35]
    assert finalize(final, 200_000, [15600, 8750, 35]) is final


def test_errors_moved_to_one_intensity_do_not_lengthen_a_one_decoy_key():
    counts = plausible_counts(1, 2)
    moved = [sum(counts.key.errors), 0]
    result = key_length(counts.replace(key={"detections": counts.key.detections}))
    with pytest.raises(InputError, match="contradict each other"):
        finalize(result, counts.leak, moved)
    for errors in moved, [0, 0]:
        key = {"detections": counts.key.detections, "errors": errors}
        from_a_file = key_length(counts.replace(key=key, leak_bits=counts.leak))
        assert (from_a_file["length_bits"], "contradict" in from_a_file["reason"]) == (0, True)


def test_no_honest_report_is_refused_or_doubted():
    for seed in range(100):
        counts = plausible_counts(seed, 2 + seed % 3)
        result = key_length(counts.replace(key={"detections": counts.key.detections}))
        final = finalize(result, math.ceil(counts.shannon_leak), counts.key.errors)
        assert final["warnings"] == []


def test_disclosed_errors_shorten_a_length_and_stay_disclosed():
    noisy = {"key": {"detections": [639475, 360188, 20000]}}
    noisy["test"] = {"detections": [117560, 66060, 3700], "errors": [3900, 3300, 1850]}
    result = key_length(Counts(**EXAMPLE | UNKNOWN_ERRORS | noisy))
    plain, final = finalize(result, 260_000), finalize(result, 260_000, errors_disclosed=True)
    assert 0 < final["length_bits"] < plain["length_bits"] - 30_000
    assert final["counts"]["errors_disclosed"] is True
    assert finalize(final, 260_000) is final
    configured = key_length(Counts(**result["counts"] | {"errors_disclosed": True}))
    assert finalize(configured, 260_000) == final
    with pytest.raises(InputError, match=r"with errors_disclosed.*--amend"):
        finalize(plain, 260_000, errors_disclosed=True)
    assert (
        finalize(plain, 260_000, errors_disclosed=True, amend=True)["methods"] == final["methods"]
    )


def test_an_amendment_takes_a_larger_leak_and_warns_of_keys_already_made():
    final = finalize(PROVISIONAL, 100_000)
    amended = finalize(final, 200_000, amend=True)
    assert amended["length_bits"] == final["length_bits"] - 100_000
    [warning] = amended["warnings"]
    assert all(words in warning for words in ("too long", "must not be hashed again"))
    assert finalize(amended, 200_000, amend=True) is amended
    with pytest.raises(InputError, match="never shrinks"):
        finalize(amended, 199_999, amend=True)
    assert finalize(PROVISIONAL, 100_000, amend=True) == final


def test_an_amendment_never_lengthens_a_key():
    counts = plausible_counts(1, 2)
    result = key_length(counts.replace(key={"detections": counts.key.detections}))
    final = finalize(result, 2 * counts.leak, counts.key.errors)
    with pytest.raises(InputError, match="never lengthens"):
        finalize(final, 2 * counts.leak + 1, [M * 9 // 10 for M in counts.key.errors], amend=True)


def test_a_discarded_block_has_no_key_and_stays_discarded():
    gone = discard(finalize(PROVISIONAL, 200_000), "the hashes\ndiffered")
    assert (gone["status"], gone["length_bits"]) == ("discarded", 0)
    assert gone["reason"].endswith("the hashes differed")
    assert not any(entry["length_bits"] for entry in gone["methods"].values())
    assert discard(gone, "again") == gone
    with pytest.raises(InputError, match="was discarded"):
        finalize(gone, 200_000)


def test_a_few_flagged_errors_excuse_a_tiny_leak_only_if_error_correction_confirms_them():
    few = {"key": EXAMPLE["key"] | {"errors": [3, 2, 0]}, "leak_bits": None}
    result = key_length(Counts(**EXAMPLE | few))
    with pytest.raises(InputError, match="Shannon"):
        finalize(result, 200)
    assert finalize(result, 200_000, ERRORS)["counts"]["key"]["errors"] == ERRORS
    [warning] = finalize(result, 200, [3, 2, 0])["warnings"]
    assert "contradict the test basis" in warning


def reordered(table, order):
    def pick(values):
        return [values[index] for index in order]

    lists = {name: pick(table[name]) for name in ("intensities", "probabilities")}
    bases = {
        basis: {name: pick(values) for name, values in table[basis].items()}
        for basis in ("key", "test")
    }
    return table | lists | bases


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_the_order_of_the_intensities_changes_no_verdict(order):
    result = key_length(Counts(**reordered(EXAMPLE | UNKNOWN_ERRORS, order)))
    assert finalize(result, 200_000, [ERRORS[index] for index in order])["warnings"] == []
    for errors, words in ([100, 60, 0], "the test basis"), ([24431, 0, 0], "each other"):
        with pytest.raises(InputError, match=words):
            finalize(result, 400_000, [errors[index] for index in order])


def test_a_weak_test_arms_dark_counts_do_not_put_a_clean_key_in_doubt():
    key = {"detections": [4_000_000, 2_250_000, 3000], "errors": [5800, 4900, 1500]}
    test = {"detections": [21_000, 18_000, 3000], "errors": [1820, 2710, 1500]}
    counts = Counts(**EXAMPLE | {"key": key, "test": test, "leak_bits": 200_000})
    assert correction.doubts(counts) == []


def test_a_decoder_may_use_the_intensities_and_the_verification_hash():
    noisy = {"detections": [639475, 360188, 50_000], "errors": [15649, 8747, 25_000]}
    counts = Counts(**EXAMPLE | {"key": noisy, "leak_bits": 220_000})
    assert counts.leak < 0.8 * counts.shannon_leak
    assert correction.leak_fault(counts) is None
    small = Counts(**EXAMPLE | {"key": {"detections": [640, 360, 0], "errors": [16, 9, 0]}})
    assert correction.leak_fault(small.replace(leak_bits=110)) is None
    assert "clearly under" in correction.leak_fault(small.replace(leak_bits=90))
