"""Counts and records to test with."""

import numpy as np
from hypothesis import strategies as st

from qkdpost import Batch, Counts
from qkdpost_simulators import LinkSimulator

EXAMPLE = {
    "intensities": [0.4, 0.15, 0.0002],
    "probabilities": [0.3, 0.45, 0.25],
    "key_basis_probability": 0.7,
    "key": {"detections": [639475, 360188, 337], "errors": [15649, 8747, 35]},
    "test": {"detections": [117560, 66060, 53], "errors": [2809, 1595, 7]},
    "leak_bits": 192147,
}


def plausible_counts(seed, k=None, **changes):
    """A random link's counts: up to 1e13 detections, with a true vacuum or close intensities."""
    random = np.random.default_rng(seed)
    k = k or int(random.choice([3, 3, 3, 4, 4, 5, 6, 9, 16]))
    steps = random.uniform(0.3, 1, k - 1) * np.where(random.random(k - 1) < 0.1, 0.01, 1)
    mu = np.append(np.cumsum(steps)[::-1] / steps.sum() * random.uniform(0.3, 1), 0)
    mu[-1] = mu[-2] * (0.3 if k == 2 else random.choice([0, 1e-5, 0.01]))
    p, bias = random.dirichlet(np.full(k, 4)), random.uniform(0.5, 0.9)
    light, dark = 1 - np.exp(-(10 ** random.uniform(-3, -1)) * mu), 10 ** random.uniform(-8, -5)
    share = p * (light + dark) / (p @ (light + dark))
    error_rate = (random.uniform(0.002, 0.04) * light + dark / 2) / (light + dark)
    size = 10 ** random.uniform(5, 13)
    bases = {}
    for name, detections in ("key", size), ("test", size * (1 / bias - 1) ** 2):
        found = random.multinomial(int(detections), share)
        bases[name] = {"detections": found, "errors": random.binomial(found, error_rate)}
    link = {"intensities": mu, "probabilities": p, "key_basis_probability": bias}
    return Counts(**link | bases | changes)


@st.composite
def wild_counts(draw):
    """Any counts that the format allows, whether or not a link could make them."""
    k = draw(st.integers(2, 16))

    def column(values):
        return draw(st.lists(values, min_size=k, max_size=k))

    def basis():
        detections = column(st.integers(0, 3) | st.integers(0, 10**13))
        errors = [draw(st.sampled_from([0, n, n // 2, n // 50])) for n in detections]
        return {"detections": detections, "errors": errors}

    shares = np.array(column(st.floats(1e-9, 1)))
    return Counts(
        intensities=draw(st.lists(st.floats(0, 100), min_size=k, max_size=k, unique=True)),
        probabilities=shares / shares.sum(),
        key_basis_probability=draw(st.floats(1e-300, 1, exclude_max=True)),
        intensity_tolerance=draw(st.sampled_from([0, 0, 0, 0.01])) if k <= 4 else 0,
        key=basis(),
        test=basis(),
        eps_sec=draw(st.floats(1e-100, 0.99)),
        leak_bits=draw(st.none() | st.integers(0, 10**18)),
    )


def records(config, count, seed=1, **options):
    """A simulated link's first pulses and codes."""
    drawn = LinkSimulator(config, seed=seed, **options).draw(count)
    return drawn.pulses, drawn.codes


def batch(stream, seq, pulses, codes=None, **extra):
    """Without `codes`, every record is a signal pulse in the key basis."""
    codes = [0x80] * len(pulses) if codes is None else codes
    return Batch(stream, seq, np.array(pulses, np.uint64), np.array(codes, np.uint8), **extra)


def batches(stream, pulses, codes, size):
    starts = range(0, len(pulses), size)
    return [
        Batch(stream, seq, pulses[start : start + size], codes[start : start + size])
        for seq, start in enumerate(starts)
    ]


def fed(engine, *parts):
    """The results of feeding batches."""
    return [result for part in parts for result in engine.feed(part)]
