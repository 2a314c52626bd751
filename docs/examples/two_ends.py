"""Both ends of a link, from detections to two equal secret keys.

Run: python docs/examples/two_ends.py FOLDER

The bits are simulated and error correction is a STAND-IN, so these keys are not secret.
The service, the lengths and the hashing are the real ones.
"""

import json
import math
import secrets
import subprocess
import sys
from pathlib import Path

import numpy as np

from qkdpost import read_config, toeplitz_hash
from qkdpost_services import Control, Producer, Subscriber, amplify
from qkdpost_simulators import LinkSimulator

QKDPOST = [sys.executable, "-m", "qkdpost_services"]


def stand_in_for_error_correction(alice, bob):
    """Not error correction: it hands Bob Alice's bits, and charges what a good code would leak."""
    rate = np.mean(alice != bob)
    entropy = -rate * math.log2(rate) - (1 - rate) * math.log2(1 - rate)
    return alice.copy(), math.ceil(1.1 * len(alice) * entropy)


def make_keys(folder, addresses):
    config = read_config(folder / "link.toml")
    link = LinkSimulator(config).draw(2_200_000)

    # The service gets settings and the test basis's error flags. The bits stay here.
    with Producer(addresses["ingest"], "example", link=config.link) as producer:
        producer.send(link.pulses, link.codes)
    with Subscriber(addresses["publish"], addresses["control"]) as subscriber:
        block = next(subscriber.blocks(timeout=30))
    print(f"Block {block['block']}: {block['length_bits']:,} bits, {block['status']}")

    # The raw key is the key-basis bits within the block's segments, and no others.
    counted = np.zeros(len(link), dtype=bool)
    for first, last in block["segments"]:
        counted |= (first <= link.pulses) & (link.pulses <= last)
    alice, bob = link.alice_bits[counted & link.in_key], link.bob_bits[counted & link.in_key]

    bob, leak_bits = stand_in_for_error_correction(alice, bob)
    with Control(addresses["control"]) as control:
        block = control.finalize(block["block"], leak_bits)
    length = block["length_bits"]
    print(f"After a leak of {leak_bits:,} bits (stand-in): {length:,} bits, {block['status']}")

    # Alice draws a seed and hashes by the ledger. She tells Bob the seed and the length.
    seed = secrets.token_bytes(math.ceil((len(alice) + length - 1) / 8))
    raw = {"alice": np.packbits(alice).tobytes(), "bob": np.packbits(bob).tobytes()}
    return {
        "alice": amplify(raw["alice"], seed, ledger=folder / "link.ledger", block=block["block"]),
        "bob": toeplitz_hash(raw["bob"], seed, key_bits=len(bob), length=length),
    }


def main(folder):
    folder.mkdir(exist_ok=True)
    subprocess.run([*QKDPOST, "init", folder / "link.toml"], check=True, capture_output=True)
    serve = [*QKDPOST, "serve", "--config=link.toml", "--ledger=link.ledger", "--log-json"]
    serve += [f"--{name}=tcp://127.0.0.1:*" for name in ("ingest", "publish", "control")]
    with subprocess.Popen(serve, cwd=folder, stderr=subprocess.PIPE) as service:
        try:
            lines = map(json.loads, service.stderr)
            keys = make_keys(folder, next(line for line in lines if line["event"] == "serving"))
        finally:
            service.terminate()
            service.wait()
    for side, key in keys.items():
        path = folder / f"{side}.secret"
        path.touch(mode=0o600)
        path.write_bytes(key)
    if keys["alice"] != keys["bob"]:
        sys.exit("The keys differ.")
    print(f"Alice's and Bob's keys are equal: {len(keys['alice']):,} bytes each, in {folder}")


if __name__ == "__main__":
    if len(sys.argv) != 2 or Path(sys.argv[1], "link.toml").exists():
        sys.exit("usage: two_ends.py NEW_FOLDER")
    main(Path(sys.argv[1]))
