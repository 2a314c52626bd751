"""Finite-key post-processing for decoy-state BB84: from detection records to secure lengths.

The names below are the library's public interface. Modules inside it may change.
"""

from qkdpost.config import METHODS, BlockRule, Config, Link, Security, read_config
from qkdpost.counts import Counts
from qkdpost.engine import Engine
from qkdpost.errors import InputError, QkdpostError, StorageError
from qkdpost.figures import to_dataframe
from qkdpost.logs import replay
from qkdpost.records import Batch, encode_codes
from qkdpost.results import MethodResult, Result
from qkdpost.toeplitz import toeplitz_hash
from qkdpost.what_ifs import key_length, read_counts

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
    "to_dataframe",
    "toeplitz_hash",
]
