"""The engine alone, and the replay of a log."""

import zlib
from collections import deque
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from harness import Row, best_seconds
from qkdpost import Engine, replay
from qkdpost.formats.qkdlog import write_log
from qkdpost.records import BATCH_RECORDS
from qkdpost_services.cli.demonstration import demo_config
from qkdpost_simulators import LinkSimulator

RECORDS = 1000 * BATCH_RECORDS
CONFIG = demo_config().replace(block={"key_detections": 10**7})


def measure() -> list[Row]:
    batches = [replace(b, link=None) for b in LinkSimulator(CONFIG, seed=1).batches(RECORDS)]

    def bare_numpy():
        for batch in batches:
            np.bincount(batch.codes, minlength=256)
            (batch.pulses[1:] > batch.pulses[:-1]).all()

    def engine():
        deque(map(Engine(CONFIG).feed, batches), maxlen=0)

    def read_and_checksum():
        with log.open("rb", buffering=0) as file:
            piece, checksum = memoryview(bytearray(2**19)), 0
            while size := file.readinto(piece):
                checksum = zlib.crc32(piece[:size], checksum)

    with TemporaryDirectory() as folder:
        log = Path(folder, "run.qkdlog")
        with log.open("wb") as file:
            write_log(file, batches, CONFIG.link)
        jobs = bare_numpy, engine, read_and_checksum, lambda: list(replay(log, config=CONFIG))
        bare, counting, reading, replaying = (RECORDS / 1e6 / s for s in best_seconds(*jobs))
    unit = "M records/s"
    return [
        Row("the engine, order check included", counting, unit, "`bincount` and `>`", bare, 0.7),
        Row("replay of a `.qkdlog`", replaying, unit, "read and CRC-32", reading, 0.5),
    ]
