"""The record generator, beside numpy drawing the two random numbers that a record needs."""

from collections import deque
from functools import partial

import numpy as np

from harness import Row, best_seconds
from qkdpost import Config
from qkdpost.records import BATCH_RECORDS
from qkdpost_simulators import InterceptResend, LinkSimulator

RECORDS = 128 * BATCH_RECORDS
TARGET_MILLIONS = 20
UNIT = "M detections/s"
LINK = {
    "intensities": [0.4, 0.15, 0.0002],
    "probabilities": [0.3, 0.45, 0.25],
    "key_basis_probability": 0.7,
}


def _baseline() -> None:
    random = np.random.default_rng(1)
    for _ in range(RECORDS // BATCH_RECORDS):
        random.random(BATCH_RECORDS)
        random.standard_exponential(BATCH_RECORDS)


def _simulate(distance_km: float, attack: InterceptResend | None = None) -> None:
    config = Config(link=LINK, block={"pulses": 10**9}, channel={"distance_km": distance_km})
    deque(LinkSimulator(config, seed=1, attack=attack).batches(RECORDS), maxlen=0)


def measure() -> list[Row]:
    jobs = {
        "simulate, 25 km": partial(_simulate, 25),
        "simulate, 200 km": partial(_simulate, 200),
        "simulate, 25 km, attacked": partial(_simulate, 25, InterceptResend(0.5)),
    }
    baseline, *rates = (RECORDS / 1e6 / took for took in best_seconds(_baseline, *jobs.values()))
    against = "numpy: one uniform and one exponential number"
    # The target is a speed, not a share of the baseline.
    return [
        Row(work, rate, UNIT, against, baseline, least_ratio=TARGET_MILLIONS / baseline)
        for work, rate in zip(jobs, rates, strict=True)
    ]
