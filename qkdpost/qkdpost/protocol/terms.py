"""The settings on which the sites must agree."""

import msgpack

from qkdpost.blocks import Terms
from qkdpost.config import Config
from qkdpost.errors import InputError, show
from qkdpost.protocol.messages import unpack

MAX_BLOCK_BITS = 2**27


def for_sites(config: Config) -> Config:
    """Cascade shows which bits were wrong, whatever the config says."""
    if (size := config.block.key_detections or 0) > MAX_BLOCK_BITS:
        raise InputError(
            f"block.key_detections = {size:,}: two sites correct blocks of up to "
            f"{MAX_BLOCK_BITS:,} bits"
        )
    return config.replace(security=config.security.replace(errors_disclosed=True))


def pack_terms(config: Config) -> bytes:
    """Without the intensities' names, which each site may choose."""
    terms = Terms.of(config).as_map
    link = terms["link"] | {"intensity_tolerance": config.link.tolerances}
    link.pop("names", None)
    packed: bytes = msgpack.packb(terms | {"link": link})
    return packed


def difference(alice: bytes, bob: bytes) -> str | None:
    if alice == bob:
        return None
    ours, theirs = _flat(alice), _flat(bob)
    name = next((name for name in ours | theirs if ours.get(name) != theirs.get(name)), None)
    if name is None:
        return "a message's settings are malformed"
    at_alice, at_bob = (show(each[name]) if name in each else "not set" for each in (ours, theirs))
    return (
        f"the sites' configs differ: {name} is {at_alice} at Alice's, but {at_bob} at Bob's. Give "
        "both the same [link], [block] and [security]"
    )


def _flat(packed: bytes) -> dict[str, object]:
    tables = unpack(packed)
    if not (isinstance(tables, dict) and all(isinstance(each, dict) for each in tables.values())):
        raise InputError("a message's settings are malformed")
    return {f"{table}.{key}": value for table in tables for key, value in tables[table].items()}
