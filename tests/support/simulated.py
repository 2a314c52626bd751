"""Simulated runs for tests: their blocks beside the truth, and a check on sampling error."""

import numpy as np

from qkdpost import Batch, Engine
from qkdpost_simulators import LinkSimulator


def blocks_with_truth(config, detections, **options):
    """Each block's result from the engine, with the true counts of its segments."""
    simulator = LinkSimulator(config, **options)
    drawn = simulator.draw(detections)
    results = Engine(config).feed(Batch(simulator.stream, 0, drawn.pulses, drawn.codes))
    assert results, "the run closed no block"
    return [(result, drawn.true_counts(result["segments"])) for result in results]


def assert_binomial(hits, trials, chance):
    """Within 4.5 standard deviations, which a fair count misses once in 150,000 times."""
    expected = np.multiply(trials, chance)
    deviation = np.sqrt(expected * (1 - np.asarray(chance)))
    assert np.all(np.abs(hits - expected) <= 4.5 * deviation), (hits, expected, deviation)
