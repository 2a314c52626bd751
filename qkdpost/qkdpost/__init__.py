"""Finite-key post-processing for decoy-state BB84: from detection records to secure lengths.

The names below are the library's public interface. Modules inside it may change.
"""

from qkdpost.config import METHODS, BlockRule, Config, Link, Security, read_config
from qkdpost.counts import Counts, read_counts
from qkdpost.errors import InputError, QkdpostError, StorageError
from qkdpost.records import Batch, encode_codes
from qkdpost.results import MethodResult, Result, key_length

__all__ = [
    "METHODS",
    "Batch",
    "BlockRule",
    "Config",
    "Counts",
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
]
