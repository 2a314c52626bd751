"""Bob's end of the channel: a step is stored, tagged and sent until Alice's reply has checked."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from qkdpost.config import Config
from qkdpost.errors import InputError
from qkdpost.protocol import messages as m
from qkdpost.protocol.memory import Memory
from qkdpost.protocol.pool import EmptyPool
from qkdpost.protocol.site import FAILED_TAG, Site

_TRIES = 3
"""One odd answer may be the line's fault. The same refusal again and again is Alice's own."""
_FREE_RETAGS = 3
_LONGEST_PAUSE = 600
_WAIT_SECONDS = 0.05

M = TypeVar("M", bound=m.Message)


class Line(Protocol):
    def ask(self, message: bytes) -> bytes:
        """Send it, again if need be, until Alice answers."""

    def pause(self, seconds: float, reason: str) -> None: ...


class Refused(InputError):
    """Alice's site will not go on."""


class Caller(Site):
    """`apply` gets each step once, with its reply and its notes, also after a restart."""

    def __init__(
        self,
        memory: Memory,
        config: Config,
        line: Line,
        apply: Callable[[m.Step, m.Reply, Any], None],
        *,
        use_reserve: bool,
    ) -> None:
        super().__init__("bob", memory, config)
        self.line, self._apply, self._use_reserve = line, apply, use_reserve
        self.greeted = self.ending = False
        self.stream: str | None = None
        """Of his input, once that is open."""
        self.transcript: bytes | None = None
        """Of the wave that is being sealed."""

    def pending(self) -> m.Step | None:
        body = self.memory.get("step")
        return body and m.decode(body, *m.STEPS)

    def greet(self) -> None:
        """Compare settings and positions."""
        if not self.greeted:
            terms, tagged, checked = self._hello()
            self.call(m.encode(m.Hello(terms=terms, tagged=tagged, checked=checked)), m.Fine)
            self.greeted = True

    def catch_up(self) -> None:
        """Finish the step that was under way."""
        self.greet()
        if step := self.pending():
            self._deliver(step, self.memory.get("step"), self.memory.get("notes"))

    def check_reserve(self, keys: int = 1) -> None:
        """Before anything that Eve on the fibre can make him spend keys on."""
        left = min(pool.left for pool in self.pools)
        if not self._use_reserve and left >= keys > left - self.own_pool.reserve:
            raise EmptyPool(
                f"the authentication key is down to its reserve of {left:,} one-time keys: blocks "
                "have given too little key to refill it. Mend the link, or configure larger "
                "blocks, and start Bob again with --use-reserve. Or pair the sites anew"
            )

    def do(
        self, kind: type[m.Step], notes: object = None, needs: int = 0, **fields: Any
    ) -> m.Reply:
        """`notes` are stored with the step, but not sent. Alice needs the pulse `needs` for it."""
        self.catch_up()
        books, pieces = self.books, self.peers_pool.pieces
        step = kind(seq=books.seq, terms=self.terms, pieces=pieces, ending=self.ending, **fields)
        body = m.encode(step)
        self.memory.put("step", body)
        self.memory.put("notes", [notes, needs])
        return self._deliver(step, body, [notes, needs])

    def call(self, message: bytes, *kinds: type[M]) -> tuple[M, bytes]:
        for _ in range(_TRIES):
            try:
                answer = m.decode(data := self.line.ask(message), m.Refusal, *kinds)
            except InputError as error:
                reason = f"Alice's answers make no sense: {error}"
                continue
            if not isinstance(answer, m.Refusal):
                return answer, data  # type: ignore[return-value]
            reason = answer.reason
        raise Refused(reason)

    def _hello(self) -> tuple[bytes, int, int]:
        return self.terms, self.own_pool.position, self.peers_pool.position

    def _deliver(self, step: m.Step, body: bytes, stored: list[Any]) -> m.Reply:
        memory, (notes, needs), retags = self.memory, stored, 0
        while True:
            if (signature := memory.get("step tag")) is None:
                memory.put("step tag", signature := self.own_pool.tag(body))
                memory.commit()
            tagged = m.Tagged(
                body=body,
                signature=tuple(signature),
                hello=self._hello(),
                needs_pulse=needs,
                given_up=getattr(step, "stream", self.stream) != self.stream,
            )
            answer, _ = self.call(m.encode(tagged), m.Tagged, m.Retag, m.Wait)
            if isinstance(answer, m.Wait):
                self.line.pause(_WAIT_SECONDS, f"Alice's pattern has yet to grow: {answer.reason}")
                continue
            if isinstance(answer, m.Tagged) and self._check(answer.body, answer.signature):
                reply = m.decode(answer.body, m.Reply)
                if reply.seq == step.seq:
                    break
            memory.drop("step tag")
            if (retags := retags + 1) > _FREE_RETAGS:
                self.check_reserve()
                pause = min(2 ** (retags - _FREE_RETAGS) / 4, _LONGEST_PAUSE)
                self.line.pause(pause, "one-time tags keep failing: something changes the messages")
        if reply.transcript:
            self._check_transcript(reply.transcript)
        self._apply(step, reply, notes)
        self.peers_pool.skip_to(answer.signature[0] + 1)
        for name in "step", "step tag", "notes":
            memory.drop(name)
        memory.commit()
        return reply

    def _check_transcript(self, signature: tuple[int, bytes]) -> None:
        if self.transcript is not None and not self._check(self.transcript, signature):
            self.memory.put("spoilt", FAILED_TAG)
