"""Counts what each kind of work sends through NATS and stores there, for sizing a deployment."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from . import doorward, nginx
from .admin import SUMMARY_PAUSE
from .client import Request, send_all
from .doorward import Setup
from .nats import Nats
from .report import Figure
from .servers import Rig, Server

COUNT = 200
IDLE_SECONDS = 5
CACHED_USES = 10
BUCKET = "KV_doorward"


@dataclass
class Meter:
    """Two replicas' traffic: one that does the work, and one that only hears of it."""

    nats: Nats
    connections: list[set[int]] = field(default_factory=list)
    at_rest: tuple[float, float] = (0, 0)
    """A replica's messages and bytes a second, which are taken off every other count."""
    figures: list[Figure] = field(default_factory=list)

    def start(self, rig: Rig, setup: Setup, name: str) -> Server:
        """The first replica only listens, and the latest does the work."""
        before = set(self.nats.traffic())
        server = setup.start(rig, name)
        self.connections.append(set(self.nats.traffic()) - before)
        return server

    def rest(self) -> None:
        doorward.settle()
        before = self._read()[0]
        time.sleep(IDLE_SECONDS)
        after = self._read()[0]
        self.at_rest = (after[0] - before[0]) / IDLE_SECONDS, (after[1] - before[1]) / IDLE_SECONDS
        note = f"{self.at_rest[1]:,.0f} bytes"
        self.figures.append(Figure("NATS, an idle replica's second", self.at_rest[0], "messages", note=note))

    @contextmanager
    def counting(self, work: str, count: int = COUNT) -> Iterator[None]:
        started, before = time.monotonic(), self._read()
        yield
        doorward.settle()
        elapsed = time.monotonic() - started
        own, other = (
            [max(0, new - old - rest * elapsed) / count for old, new, rest in zip(*pair, self.at_rest, strict=True)]
            for pair in zip(before, self._read(), strict=True)
        )
        note = f"{own[1]:,.0f} bytes; and to each other replica {other[0]:.2f} messages, {other[1]:,.0f} bytes"
        self.figures.append(Figure(f"NATS, {work}", own[0], "messages", note=note))

    def _read(self) -> list[tuple[int, int]]:
        now, replicas = self.nats.traffic(), (self.connections[-1], self.connections[0])
        return [(sum(now[each][0] for each in own), sum(now[each][1] for each in own)) for own in replicas]


def traffic(rig: Rig) -> Iterator[Figure]:
    """NATS messages and bytes for each kind of work, and the bytes stored for a user and a session."""
    nats = Nats.start(rig)
    setup, meter = Setup(nginx.backend(rig).port, nats), Meter(nats)
    meter.start(rig, setup, "listener")
    server = meter.start(rig, setup, "worker")
    admin = doorward.sign_in(server)
    meter.rest()

    empty = nats.stored_bytes()
    names = doorward.import_users(server, admin, COUNT)
    with meter.counting("a user's first password sign-in"):
        doorward.sign_in_all(server, names)
    before = nats.stored_bytes()
    with meter.counting("a later password sign-in"):
        cookies = doorward.sign_in_all(server, names)
    after = nats.stored_bytes()
    time.sleep(SUMMARY_PAUSE)
    with meter.counting("a cache miss"):
        doorward.use_all(server, cookies)
    with meter.counting("a cached request", COUNT * CACHED_USES):
        doorward.use_all(server, cookies * CACHED_USES)

    passwords = [{"username": name, "password": doorward.PASSWORD} for name in names]
    pairs = send_all(server, [Request.api("POST", "/session", {}, each) for each in passwords])
    tokens = [{"refresh_token": pair.json()["refresh_token"]} for pair in pairs]
    doorward.settle()
    with meter.counting("a token pair's refresh"):
        for reply in send_all(server, [Request.api("POST", "/session/refresh", {}, each) for each in tokens]):
            reply.expect(200)

    brief = replace(setup, extra='session.token_lifetime = "1s"').start(rig, "brief")
    cookies = doorward.sign_in_all(brief, names)
    time.sleep(2)
    with meter.counting("a cookie's refresh, with its cache miss"):
        doorward.use_all(server, cookies)

    # A use is written down once a tenth of `idle` has passed.
    server = meter.start(rig, replace(setup, extra='session.idle = "40s"'), "forgetful")
    cookies = doorward.sign_in_all(server, names)
    doorward.use_all(server, cookies)
    time.sleep(4.5)
    with meter.counting("recording a session's last use"):
        doorward.use_all(server, cookies)
    yield from meter.figures

    session = (after[BUCKET] - before[BUCKET]) / COUNT
    audit = (sum(after.values()) - sum(before.values())) / COUNT - session
    yield Figure("Stored for a session", session, "bytes", note="with its index entry; a provider's tokens add to it")
    yield Figure("Stored for a password account", (before[BUCKET] - empty[BUCKET]) / COUNT - session, "bytes")
    yield Figure("Stored for a sign-in's audit record", audit, "bytes")
