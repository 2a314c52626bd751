"""Scenarios that start before the receiver: photons, tag files, the real Sifter and the engine."""

import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost import Batch, Config, Engine, InputError
from qkdpost.config.block import BlockRule
from qkdpost.config.channel import ChannelSettings
from qkdpost.config.link import Link
from qkdpost.records import ERROR, MISFIT, UNKNOWN, in_key_basis
from qkdpost.results import Result, cautions
from qkdpost.sifting import Pattern, Sifter
from qkdpost.sifting.states import BIT, Slots
from qkdpost.timetags import open_tags
from qkdpost_simulators.attacks import Attack, InterceptResend, check_whole
from qkdpost_simulators.audit.findings import Finding
from qkdpost_simulators.audit.run import fitting_methods
from qkdpost_simulators.generator import LinkSimulator
from qkdpost_simulators.tags import Bench, Recording, TagSimulator, write_recording
from qkdpost_simulators.tags.truth import Origins, TrueKey

_EPS_SEC = 1e-3
"""Large, to leave the bounds little slack, yet so small that one failure is no accident."""

_SHORT_LINK = ChannelSettings(distance_km=0, detector_efficiency=0.4, afterpulse_probability=0.005)
"""It loses little, so that a pattern of some 50 MB gives a key."""


@dataclass(frozen=True)
class TagScenario:
    """One run on a short link, which becomes one block."""

    name: str
    bench: Bench = field(default_factory=partial(Bench, receiver="passive"))
    attack: Attack | None = None
    key_basis_probability: tuple[float, float] = (0.7, 0.7)
    detections: int = 500_000


@dataclass(frozen=True)
class SiftedBlock:
    """What became of a scenario. There is no block if `sift` gave no record."""

    result: Result | None
    truth: TrueKey | None
    notes: tuple[str, ...]
    """The warnings that a user would see, and why `sift` stopped, if it did."""


TAG_SCENARIOS = (
    TagScenario("tags-passive"),
    TagScenario("tags-active", Bench(receiver="active")),
    TagScenario(
        "tags-two-photons",
        attack=InterceptResend(0.35, basis="key", photons=2),
        key_basis_probability=(0.25, 0.98),
        detections=3_000_000,
    ),
    TagScenario(
        "tags-dead-time", Bench(receiver="passive", dead_time_ns=2000), detections=2_000_000
    ),
    TagScenario("tags-fading", Bench(fade=0.235, fade_after=20_000), detections=1_000_000),
    TagScenario("tags-probes", Bench(dead_time_ns=200, probes=0.005)),
)


def run_tag_audit(
    config: Config,
    *,
    seed: int = 0,
    methods: Sequence[str] | None = None,
    eps_sec: float | None = None,
    attacks: Mapping[str, Attack | None] | None = None,
    map_jobs: Callable[..., Iterable[Any]] = map,
) -> list[Finding]:
    """Each method's length beside the truth, for one block of each scenario from tags.

    They run on a short link of their own, with the config's [security].
    `attacks` replace the standard scenarios, and
    meet a passive and an active receiver with the config's odds of the bases.
    """
    check_whole("seed", seed, least=0)
    names = fitting_methods(config, methods)
    security = config.security.replace(eps_sec=_EPS_SEC if eps_sec is None else eps_sec)
    config = config.replace(security=security)
    scenarios = [
        TagScenario(f"tags-{kind} {name}", Bench(receiver=kind), attack, odds)
        for name, attack in (attacks or {}).items()
        for kind in ("passive", "active")
        for odds in [config.link.key_basis_probability]
    ] or list(TAG_SCENARIOS)
    blocks = map_jobs(partial(sift_scenario, config, seed), scenarios)
    return [
        _finding(scenario.name, method, config.security.eps_sec, block)
        for scenario, block in zip(scenarios, blocks, strict=True)
        for method in names
    ]


def sift_scenario(config: Config, seed: int, scenario: TagScenario) -> SiftedBlock:
    """Write the scenario's files, and take them the way that a user's go."""
    count = min(3, len(config.link.intensities))
    link = Link(
        intensities=(0.3, 0.08, 0)[:count],
        probabilities=(0.2, 0.7, 0.1) if count == 3 else (0.3, 0.7),
        key_basis_probability=scenario.key_basis_probability,
        key_basis=config.link.key_basis,
        pulse_rate_hz=1e8,
    )
    block = BlockRule(pulses=2**62)
    config = Config(link=link, security=config.security, block=block, channel=_SHORT_LINK)
    seed = seed << 32 | zlib.crc32(scenario.name.encode())
    simulator = LinkSimulator(config, seed=seed, attack=scenario.attack)
    bench = TagSimulator(config, simulator, scenario.bench)
    origins: list[Origins | None] = []
    wrong: list[Slots] = []

    def recordings() -> Iterator[Recording]:
        first = 0
        for recording in bench.recordings(scenario.detections):
            origins.append(recording.origins)
            alice = recording.pattern[recording.pulses - first]
            wrong.append(recording.pulses[(alice ^ recording.bob) & BIT > 0])
            first += len(recording.pattern)
            yield recording

    with tempfile.TemporaryDirectory(prefix="qkdpost-audit-") as folder:
        tags, pattern = Path(folder, "bob.ptu"), Path(folder, "alice")
        bases = Path(folder, "bases") if scenario.bench.receiver == "active" else None
        write_recording(recordings(), tags, pattern, bases)
        batches, stop = _sift(bench.config, tags, pattern, bases)

    engine, errors = Engine(bench.config), np.concatenate(wrong)
    for batch in batches:
        engine.feed(_corrected(batch, errors, link))
    if (result := engine.close()) is None:
        return SiftedBlock(None, None, stop)
    misfit = [result["misfit"]] if "misfit" in result else []
    notes = dict.fromkeys(each.removeprefix(MISFIT) for each in [*misfit, *cautions(result), *stop])
    return SiftedBlock(result, bench.truth(origins, batches).of(result["segments"]), tuple(notes))


def _sift(
    config: Config, tags: Path, pattern: Path, bases: Path | None
) -> tuple[list[Batch], tuple[str, ...]]:
    """The batches, and the reason if `sift` stopped. Those before it count, as for a user."""
    batches: list[Batch] = []
    with open_tags(tags) as reader, Pattern(pattern, config.link) as alice:
        try:
            batches.extend(Sifter(reader, alice, config, bob_bases=bases))
        except InputError as error:
            return batches, (f"sift stopped: {str(error).removeprefix(f'{tags}: ')}.",)
    return batches, ()


def _corrected(batch: Batch, errors: Slots, link: Link) -> Batch:
    """With the key's errors flagged, so that the leak is estimated from their true rate."""
    pulses = batch.pulses.view(np.int64)
    wrong = errors.searchsorted(pulses) < errors.searchsorted(pulses, side="right")
    flagged = batch.codes & ~np.uint8(UNKNOWN) | wrong * np.uint8(ERROR)
    return replace(batch, codes=np.where(in_key_basis(batch.codes, link), flagged, batch.codes))


def _finding(scenario: str, method: str, eps_sec: float, block: SiftedBlock) -> Finding:
    about = scenario, method, "length", eps_sec, eps_sec, 1
    if block.result is None or block.truth is None:
        return Finding(*about, 0, 0, None, None, block.notes)
    result = block.result
    # With a misfit the methods keep their figures, but none of them is published.
    length = 0 if "misfit" in result else result["methods"][method]["length_bits"]
    allowed = block.truth.allowed_length(result["counts"]["leak_bits"])
    return Finding(*about, 1, int(length > allowed), length, allowed, block.notes)
