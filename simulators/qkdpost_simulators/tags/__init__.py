"""Time tags and Alice's pattern of a simulated link, as `qkdpost sift` takes them."""

from qkdpost_simulators.tags.bench import Recording, TagSimulator
from qkdpost_simulators.tags.files import write_recording
from qkdpost_simulators.tags.settings import Bench

__all__ = ["Bench", "Recording", "TagSimulator", "write_recording"]
