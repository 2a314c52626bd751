"""How logs are to be read: with which settings, which stretch of them, and as what they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Self

from qkdpost.config import BlockRule, Config, Link
from qkdpost.config.changes import Changes, changed
from qkdpost.config.file import AnyConfig, config_of
from qkdpost.config.schema import IS_LIST, Number, Settings, as_list
from qkdpost.engine import Engine
from qkdpost.errors import InputError, show
from qkdpost.formats import qkdlog
from qkdpost.records import WHAT_IF, check_stream
from qkdpost.window import Window

_WHOLE_STREAM = BlockRule(key_detections=10**15)


@dataclass(frozen=True)
class Reading:
    config: Config
    """What the records are counted with."""
    recorded: Link
    """What they were made with. Only intensities that were measured again make it differ."""
    stream: str | None = None
    window: Window | None = None
    whole_streams: bool = False
    """No block rule was given, so each stream is one block."""

    @classmethod
    def of(
        cls,
        logs: Sequence[Path],
        config: AnyConfig | None,
        changes: Changes | None = None,
        *,
        stream: str | None = None,
        window: object = None,
        measured_intensities: object = None,
    ) -> Self:
        """With no config, the first log's link and the usual security."""
        place = "config"
        if config is None:
            place, config = str(logs[0]) if logs else place, {"link": _link_in(logs)}
        config = config_of(config, changes, place=place, usual_block=_WHOLE_STREAM)
        recorded = config.link
        if measured_intensities is not None:
            config = config.replace(link=_remeasured(recorded, measured_intensities))
        stretch = None if window is None else Window.of(window, recorded.pulse_rate_hz)
        stream = stream if stream is None else check_stream(stream)
        return cls(config, recorded, stream, stretch, config.block is _WHOLE_STREAM)

    @property
    def flushes(self) -> bool:
        """Whether the last block has all that it can get."""
        return self.whole_streams or bool(self.window and self.window.has_end)

    @property
    def what_ifs(self) -> tuple[str, ...]:
        """What each result must say of itself, if it is not the run as it was recorded."""
        notes = []
        if self.window:
            notes.append(
                f"{WHAT_IF}only the records {self.window.words} were counted. eps_sec holds only "
                "for a window that was chosen before the counts were seen."
            )
        if (measured := self.config.link.intensities) != self.recorded.intensities:
            notes.append(
                f"{WHAT_IF}the intensities were measured again as {show(measured)}. "
                f"The run was recorded with {show(self.recorded.intensities)}."
            )
        return tuple(notes)

    def prepare(self, engine: Engine) -> Engine:
        """Have an engine of this config mark the blocks that it opens."""
        engine.terms = replace(engine.terms, warnings=self.what_ifs)
        return engine


def _link_in(logs: Sequence[Path]) -> dict[str, object]:
    if not logs:
        raise InputError("there is neither a log nor a config")
    path = logs[0]
    if not path.exists():
        raise InputError(f"{path}: there is no such file")
    if not path.is_file():
        raise InputError(f"{path}: is no ordinary file, and cannot be read twice: give --config")
    if not qkdlog.is_log(path):
        raise InputError(f"{path}: only a .qkdlog holds its link's settings: give --config")
    with path.open("rb") as file:
        return qkdlog.LogReader(file, str(path)).link.to_map()


def _remeasured(link: Link, intensities: object) -> Link:
    place, k = f"the measured intensities {show(as_list(intensities))}", len(link.intensities)
    measured = _Measured.parse(changed({}, [(["intensities"], intensities)]), place).intensities
    order = [sorted(range(len(mu)), key=mu.__getitem__) for mu in (measured, link.intensities)]
    if order[0] != order[1]:
        raise InputError(
            f"{place}: must be {k} numbers, in the order of the recorded {show(link.intensities)}"
        )
    return Link.parse(link.to_map() | {"intensities": measured}, place)


class _Measured(Settings):
    intensities: Annotated[tuple[Number, ...], IS_LIST]
