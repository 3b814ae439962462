"""Withdraws all of a user's sessions or tokens in one call, for a user with one credential and for one with 5,000."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from statistics import median
from typing import TYPE_CHECKING

from . import BenchError, doorward, nginx, records, say
from .client import Headers, Request, encode, send, send_all
from .doorward import Setup
from .nats import Nats
from .report import Figure
from .servers import Rig, Server

if TYPE_CHECKING:
    from nats.aio.msg import Msg

MANY = 5000
MOST_TOKENS = 500
# These are in both replicas' caches when the call is made, and are tried at once after it.
SAMPLE = 20
LIMIT_MS = 100
ANSWER_SECONDS = 60
TIDY_SECONDS = 600
# With an app, ending a session includes looking for that app's grants.
APP = 'clients.wiki = { secret = "a secret for benchmarks", redirect_uris = ["https://wiki.example/callback"] }'


class NoAnswerError(BenchError):
    """The call did not succeed within ANSWER_SECONDS."""


@dataclass(frozen=True)
class Call:
    name: str
    method: str
    path: str
    """What follows `/users/{id}`."""
    body: object = None
    ends_sessions: bool = True
    ends_tokens: bool = True


CALLS = [
    Call("Disabling a user", "PATCH", "", {"disabled": True}),
    Call("Ending all sessions", "DELETE", "/sessions", ends_tokens=False),
    Call("Revoking all tokens", "DELETE", "/tokens", ends_sessions=False),
    Call("A reset as compromised", "POST", "/reset", {"compromised": True}),
]


@dataclass(frozen=True)
class Trial:
    ms: float
    writes: list[str]
    tried: int
    admitted_here: int
    admitted_elsewhere: int


@dataclass(frozen=True)
class Fleet:
    nats: Nats
    near: Server
    """The replica that gets the call."""
    far: Server
    admin: Headers

    @classmethod
    def start(cls, rig: Rig) -> "Fleet":
        nats = Nats.start(rig)
        setup = Setup(nginx.backend(rig).port, nats, APP)
        near = setup.start(rig, "near")
        return cls(nats, near, setup.start(rig, "far", rig.load_core), doorward.sign_in(near))

    def equip(self, user: str, call: Call, count: int) -> list[Headers]:
        """Gives the user so many credentials, and returns those that the call must end."""
        if count == 1 and call.ends_sessions:
            return doorward.sign_in_all(self.near, [user])
        token_count = min(count, MOST_TOKENS)
        cookies = doorward.sign_in_all(self.near, [user] * max(1, count - token_count), connections=4)
        tokens = [doorward.create_token(self.near, cookies[0])[1] for _ in range(token_count)]
        if count == 1:
            send(self.near, Request.api("DELETE", "/session", cookies[0])).expect(204)
        return (cookies if call.ends_sessions else []) + (tokens if call.ends_tokens else [])

    def wait_until_tidy(self) -> None:
        for _ in range(2 * TIDY_SECONDS):
            before = self.nats.last_sequence(records.BUCKET)
            doorward.settle()
            if self.nats.last_sequence(records.BUCKET) == before:
                return
        raise BenchError("the bucket is still being written to")

    async def _time(self, request: Request) -> tuple[float, list[str]]:
        """The milliseconds until the answer, and the kind of record of each write that was overheard before it."""
        writes: list[str] = []

        async def overhear(message: "Msg") -> None:
            writes.append(message.subject.removeprefix(records.KEYS).partition(".")[0])

        async with records.connected(self.nats.server.port) as client:
            await client.subscribe(f"{records.KEYS}>", cb=overhear)
            await client.flush()
            reader, writer = await asyncio.open_connection("127.0.0.1", self.near.port)
            with closing(writer):
                sent = time.perf_counter()
                writer.write(encode(request))
                try:
                    status_line = await asyncio.wait_for(reader.readline(), ANSWER_SECONDS)
                except TimeoutError as error:
                    raise NoAnswerError(f"no answer in this time, and {len(writes):,} writes") from error
                ms = (time.perf_counter() - sent) * 1e3
            if not status_line.startswith(b"HTTP/1.1 2"):
                raise NoAnswerError(f"answered {status_line.decode().strip()} after {ms:,.0f} ms")
            return ms, list(writes)

    def trial(self, user: str, call: Call, count: int) -> Trial:
        ended = self.equip(user, call, count)
        sample = ended[:: max(1, len(ended) // SAMPLE)]
        for replica in (self.near, self.far):
            doorward.use_all(replica, sample)
        self.wait_until_tidy()

        request = Request.api(call.method, f"/users/{user}{call.path}", self.admin, call.body)
        ms, writes = asyncio.run(self._time(request))
        elsewhere = _admitted(self.far, sample)
        here = _admitted(self.near, sample)

        self.wait_until_tidy()
        if still := _admitted(self.far, ended):
            raise BenchError(f"{call.name}: {still} of {len(ended):,} credentials still work")
        return Trial(ms, writes, len(sample), here, elsewhere)


def _admitted(replica: Server, credentials: list[Headers]) -> int:
    replies = send_all(replica, [Request("GET", "/", each) for each in credentials], min(len(credentials), SAMPLE))
    return sum(reply.expect(200, 401).status == 200 for reply in replies)


def withdrawals(rig: Rig) -> Iterator[Figure]:
    """Ending all of a user's credentials in one call, when they have 1 and when they have 5,000."""
    for call in CALLS:
        for count in (1, MANY):
            name = f"{call.name}, {count:,} credential{'s' * (count > 1)}"
            # Servers of its own, so that a call that never answers does not slow the next one.
            with rig.part("fleet") as part:
                fleet = Fleet.start(part)
                users = doorward.import_users(fleet.near, fleet.admin, 1 + rig.rounds)
                # The first call of its kind warms the replicas up.
                fleet.trial(users.pop(), call, 1)
                try:
                    figure = _figure(name, [fleet.trial(user, call, count) for user in users])
                except NoAnswerError as error:
                    figure = Figure(name, ANSWER_SECONDS * 1e3, "ms", LIMIT_MS, str(error))
            say(f"{name}: {figure.value:,.1f} ms; {figure.note}")
            yield figure


def _figure(name: str, trials: list[Trial]) -> Figure:
    times = [trial.ms for trial in trials]
    writes = sorted((trial.writes for trial in trials), key=len)[len(trials) // 2]
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in Counter(writes).items())
    note = f"{min(times):,.1f} to {max(times):,.1f} ms; {len(writes):,} writes before the answer ({kinds}); "
    note += f"of {sum(trial.tried for trial in trials)} cached credentials, "
    note += f"{sum(trial.admitted_here for trial in trials)} admitted after the answer, "
    note += f"and {sum(trial.admitted_elsewhere for trial in trials)} at the other replica"
    return Figure(name, median(times), "ms", LIMIT_MS, note)
