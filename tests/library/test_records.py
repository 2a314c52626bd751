"""Records from columns as programs have them."""

import io

import numpy as np
import pandas as pd
import pytest

from qkdpost import Batch, Engine, InputError, encode_codes
from qkdpost.formats.csv_log import write_csv_log
from support import make_config
from support.blocks import batch, records


@pytest.mark.parametrize(
    "how", [{}, {"dtype_backend": "numpy_nullable"}, {"dtype": {"error": str}}]
)
def test_our_own_csv_comes_back_through_pandas(how):
    config, file = make_config(), io.BytesIO()
    pulses, codes = records(config, 2000)
    write_csv_log(file, [batch("a", 0, pulses, codes)], config.link)
    frame = pd.read_csv(io.BytesIO(file.getvalue()), **how)
    found = encode_codes(frame.intensity, frame.alice_basis, frame.bob_basis, frame.error)
    again = Batch("a", np.int64(0), frame.pulse, found)
    assert (again.pulses.tolist(), again.codes.tolist()) == (pulses.tolist(), codes.tolist())
    assert (again.pulses.dtype, type(again.seq)) == (np.uint64, int)


def test_a_missing_outcome_is_unknown_and_never_right():
    masked = np.ma.array([1, 0, 0], mask=[0, 0, 1])
    for error in [1, 0, None], [1.0, 0.0, np.nan], ["true", "0", ""], [True, False, pd.NA], masked:
        assert encode_codes(0, "X", "x", error).tolist() == [0x40, 0, 0x80]


def test_a_batch_takes_lists_without_losing_a_digit():
    made = Batch("a", 0, [1, 2**63 + 1], [0, 255], [[np.int64(2), 5]], "look")
    assert made.pulses.tolist() == [1, 2**63 + 1]
    assert (made.gaps, made.warnings) == (((2, 5),), ("look",))


@pytest.mark.parametrize(
    ("pulses", "codes", "message"),
    [
        ([-1], [0], "pulses holds -1"),
        ([2**64], [0], "pulses holds 18446744073709551616"),
        ([1], [256], "codes holds 256"),
        ([1.5], [0], "whole numbers"),
        ([np.nan], [0], "whole numbers"),
        (np.array([2.0**53]), [0], "last digits are lost"),
        (np.array([2**24], np.float32), [0], "last digits are lost"),
        ([True], [0], "whole numbers"),
        (["1"], [0], "whole numbers"),
        (None, None, "whole numbers"),
        ([[1]], [[0]], "one-dimensional"),
        ([[1], [1, 2]], [0], "not one column"),
    ],
)
def test_a_batch_refuses_what_is_not_exact(pulses, codes, message):
    with pytest.raises(InputError, match=message):
        Batch("a", 0, pulses, codes)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([0], ["H"], ["X"]), "alice_basis = 'H': must be X or Z"),
        (([0], ["X"], [np.nan]), "bob_basis holds nan"),
        (([0.4], [0], [0]), "intensity holds 0.4"),
        (([0, 1], [0, 1, 0], [0, 1]), "2, 3, 2 values"),
        (([0], [0], [0], [2]), "error holds 2"),
    ],
)
def test_other_columns_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        encode_codes(*columns)


def test_an_engine_takes_a_configs_path_and_only_batches(config_path):
    with pytest.raises(InputError, match=r"must be a qkdpost\.Batch"):
        Engine(config_path).feed(pd.DataFrame())
