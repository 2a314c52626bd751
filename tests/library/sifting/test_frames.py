from dataclasses import replace

import numpy as np

from qkdpost.sifting import tracker
from qkdpost.sifting.frames import Frames
from support.tags import records, simulate

SLIP = 20_000


def sift_with(frames_class, folder, monkeypatch):
    monkeypatch.setattr(tracker, "Frames", frames_class)
    return records(simulate().sift(folder))[0]


def test_a_frame_never_holds_a_pulse_that_the_lock_has_used(tmp_path, monkeypatch):
    usual = records(simulate().sift(tmp_path))[0]

    def after_a_longer_lock(clicks, lock, tally):
        return Frames(clicks, replace(lock, last_pulse=int(usual[20])), tally)

    assert sift_with(after_a_longer_lock, tmp_path, monkeypatch)[0] > usual[20]


def test_a_clock_that_slips_back_between_frames_counts_no_pulse_twice(tmp_path, monkeypatch):
    seen = []

    class Slipping(Frames):
        def __iter__(self):
            for frame in super().__iter__():
                seen.append(np.unique(frame.slots))
                if len(seen) == 1:
                    self.clock = replace(self.clock, pulse=self.clock.pulse - SLIP)
            yield from ()

    monkeypatch.setattr(tracker, "Frames", Slipping)
    simulate().sift(tmp_path)
    assert len(seen) > 2
    assert (np.diff(np.concatenate(seen)) > 0).all()
