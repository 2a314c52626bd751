"""Finite-key post-processing for decoy-state BB84: from detection records to secure lengths.

The names below are the library's public interface. Modules inside it may change.
"""

from qkdpost.config import METHODS, BlockRule, Config, Link, Security, read_config
from qkdpost.counts import Counts, read_counts
from qkdpost.engine import Engine
from qkdpost.errors import InputError, QkdpostError, StorageError
from qkdpost.logs import replay
from qkdpost.records import Batch, encode_codes
from qkdpost.results import MethodResult, Result, key_length
from qkdpost.toeplitz import toeplitz_hash

__all__ = [
    "METHODS",
    "Batch",
    "BlockRule",
    "Config",
    "Counts",
    "Engine",
    "InputError",
    "Link",
    "MethodResult",
    "QkdpostError",
    "Result",
    "Security",
    "StorageError",
    "encode_codes",
    "key_length",
    "read_config",
    "read_counts",
    "replay",
    "toeplitz_hash",
]
