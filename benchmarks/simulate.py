"""The record generator, beside numpy drawing the two random numbers that a record needs."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from harness import Row, best_seconds
from qkdpost import Batch, Config, Link
from qkdpost.formats.key_file import private_file
from qkdpost.formats.qkdlog import write_log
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


def _batches(distance_km: float, attack: InterceptResend | None = None) -> Iterator[Batch]:
    config = Config(link=LINK, block={"pulses": 10**9}, channel={"distance_km": distance_km})
    return LinkSimulator(config, seed=1, attack=attack).batches(RECORDS)


def _write_log() -> None:
    with TemporaryDirectory() as folder, private_file(Path(folder, "run.qkdlog")) as file:
        write_log(file, _batches(25), Link(**LINK))


def measure() -> list[Row]:
    jobs = {
        "simulate, 25 km": lambda: deque(_batches(25), maxlen=0),
        "simulate, 200 km": lambda: deque(_batches(200), maxlen=0),
        "simulate, attacked": lambda: deque(_batches(25, InterceptResend(0.5)), maxlen=0),
        "simulate to a .qkdlog, synced to disk": _write_log,
    }
    baseline, *rates = (RECORDS / 1e6 / took for took in best_seconds(_baseline, *jobs.values()))
    against = "numpy: one uniform and one exponential number"
    # The target is a speed, not a share of the baseline.
    return [
        Row(work, rate, UNIT, against, baseline, least_ratio=TARGET_MILLIONS / baseline)
        for work, rate in zip(jobs, rates, strict=True)
    ]
