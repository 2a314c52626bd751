"""The first release's rules for a receiver, which gave too long a key. Each takes `monkeypatch`."""

import numpy as np

from qkdpost.sifting import receiver
from qkdpost.sifting.balance import Balance
from qkdpost.sifting.dead_time import DeadTime
from qkdpost.sifting.states import BASIS, BIT


def draw_a_basis_for_clicks_in_both(monkeypatch):
    current, random = receiver.one_per_pulse, np.random.default_rng(0)

    def at_bobs_odds(slots, states, link):
        outcomes = current(slots, states, link)
        both = np.intersect1d(slots[states & BASIS > 0], slots[states & BASIS == 0])
        places = outcomes.pulses.searchsorted(both)
        in_key = random.random(len(places)) < link.key_basis_probability[1]
        outcomes.bob[places] = outcomes.bob[places] & BIT | (in_key == link.key_basis_bit) * BASIS
        return outcomes

    monkeypatch.setattr(receiver, "one_per_pulse", at_bobs_odds)


def keep_clicks_within_a_dead_time(monkeypatch):
    """With no dead time in the config and none measured, nothing is held off."""
    monkeypatch.setattr(DeadTime, "observe", lambda self, frame: None)


def check_the_balance_only_at_the_lock(monkeypatch):
    current, started = Balance.add, set()

    def only_the_first(self, bob):
        if self not in started:
            started.add(self)
            current(self, bob)

    monkeypatch.setattr(Balance, "add", only_the_first)
