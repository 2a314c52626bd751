import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost_services.storage.ledger.history import History
from support.dashboard import Rig, small_blocks

BLOCKS = 300


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Tiny blocks, some with no error rate, and then three large ones of which one is a misfit."""
    path = tmp_path_factory.mktemp("history") / "ledger"
    with Rig(path, small_blocks(), stream='"misfit":') as rig:
        for _ in range(BLOCKS - 3):
            rig.close_block(20)
        rig.close_block(), rig.close_block(swap=True), rig.close_block()
        rig.finalize(BLOCKS)
    with History(path) as history:
        yield history


@given(st.integers(1, BLOCKS), st.integers(1, BLOCKS), st.integers(1, 120))
def test_a_sample_is_small_even_and_ends_on_the_last_block(history, a, b, most):
    first, last = sorted([a, b])
    ids = [stretch.last for stretch in history.sample(first, last, most)]
    assert first <= ids[0] <= ids[-1] == last
    assert len(ids) <= most + 1
    if last - first < most:
        assert ids == list(range(first, last + 1))


@pytest.mark.parametrize("most", [1, 7, 1000])
def test_stretches_cover_every_block_once(history, most):
    blocks, stretches = list(history.blocks()), list(history.stretches(BLOCKS, most))
    assert len(stretches) <= most
    assert [n for s in stretches for n in range(s.first, s.last + 1)] == list(range(1, BLOCKS + 1))
    assert sum(stretch.misfits for stretch in stretches) == 1
    for stretch in stretches:
        own = blocks[stretch.first - 1 : stretch.last]
        rates = [block["error_rate"] for block in own if block["error_rate"] is not None]
        spread = pytest.approx((statistics.mean(rates), min(rates), max(rates))) if rates else None
        assert stretch.error_rate == spread
        assert stretch.keyless == sum(not block["length_bits"] for block in own)
        assert stretch.provisional == sum(block["status"] == "provisional" for block in own)


def test_a_single_block_reads_alike_in_a_sample_and_a_stretch(history):
    assert history.sample(1, BLOCKS, BLOCKS) == list(history.stretches(BLOCKS, BLOCKS))


def test_a_pages_queries_take_no_more_steps_in_a_longer_ledger(history):
    def steps(last):
        taken = []
        history._db.set_progress_handler(lambda: taken.append(1), 1)
        assert len(history.sample(1, last, 10)) == 10
        assert [block["block"] for block in history.recent(last, 2)] == [last, last - 1]
        history._db.set_progress_handler(None, 1)
        return len(taken)

    assert steps(BLOCKS) <= 1.2 * steps(10)
