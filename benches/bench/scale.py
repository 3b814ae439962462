"""A replica's share of a full store, while the writes of all the other replicas reach it."""

import re
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from . import BenchError, admin, doorward, load, say, writes
from .case import Case, Goal, Varied
from .client import Connection, Request
from .population import Person, Population
from .report import Figure, Row
from .servers import Rig, Server, free_port

REPLICAS = 10
REVOCATIONS = 300
# Requests for each session before the rounds, by when misses have settled.
PICKS = 3


def sessions(rig: Rig, population: Population) -> Iterator[Row | Figure]:
    """A tenth of the sessions and then all of them on one replica, while all are active, beside one session."""
    # Among these writes, NATS needs more than what the load leaves of one core.
    population.nats.server.pin(rig.proxy_core, rig.load_core)
    with writes.of_active_sessions(population):
        yield from _under_writes(rig, population)


def _under_writes(rig: Rig, population: Population) -> Iterator[Row | Figure]:
    total, metrics = population.count, (free_port(), free_port())
    setup = replace(population.setup, cache_mib=4096)
    one, many = (
        replace(setup, extra=f'metrics.listen = "127.0.0.1:{port}"\n{setup.extra}').start(rig, name)
        for name, port in zip(("one", "many"), metrics, strict=True)
    )

    def picking(numbers: range) -> Varied:
        path = rig.write(f"cookies-{numbers}", "\n".join(Person.number(n).cookie["Cookie"] for n in numbers))
        return Varied("Cookie", "random", lambda _: path)

    base, cached = Case("Doorward, one session", one, "session", varied=picking(range(1))), 0
    for count in (total // REPLICAS, total):
        _use_each(many, range(cached, count))
        cached = count
        yield Figure(f"Memory with {count:,} cached sessions", many.resident_mib(), "MiB")
        case = Case(
            f"Doorward, {count:,} sessions", many, "session", {}, base, Goal(1.15), varied=picking(range(count))
        )
        yield from _steadily(rig, (base, case), metrics, count)
        if count < total:
            yield from _revocations(rig, population, case)
    yield Figure("The NATS server among those writes", population.nats.server.resident_mib(), "MiB")


class Use(NamedTuple):
    """A replica's counters, or how much they have grown."""

    seconds: float
    cpu_seconds: float
    requests: float
    misses: float

    @classmethod
    def read(cls, server: Server, metrics: int) -> "Use":
        with closing(Connection(metrics)) as connection:
            text = connection.send(Request("GET", "/metrics")).body.decode()
        hits, misses = (int(re.findall(rf"^doorward_cache_{n}_total (\d+)", text, re.M)[0]) for n in ("hits", "misses"))
        return cls(time.monotonic(), server.cpu_seconds(), hits + misses, misses)

    def since(self, earlier: "Use") -> "Use":
        return Use(*(now - then for now, then in zip(self, earlier, strict=True)))

    @property
    def cpu_us(self) -> float:
        return self.cpu_seconds * 1e6 / self.requests


def _steadily(rig: Rig, cases: tuple[Case, Case], metrics: tuple[int, int], count: int) -> Iterator[Row | Figure]:
    """The load never pauses, since sessions that are refreshed in a pause would all be misses in the next round."""

    def read() -> list[Use]:
        return [Use.read(case.proxy, port) for case, port in zip(cases, metrics, strict=True)]

    base, case = cases
    case.check()
    with load.meanwhile(rig, base), load.meanwhile(rig, case):
        readings = [read()]
        while (so_far := read()[1].since(readings[0][1])).requests < PICKS * count:
            if so_far.seconds > 900:
                raise BenchError(f"{case.name}: only {so_far.requests:,} requests in {so_far.seconds:.0f} s")
            time.sleep(1)
        readings = [read()]
        for _ in range(rig.rounds):
            time.sleep(rig.seconds)
            readings.append(read())
    ones, manys = ([now.since(then).cpu_us for then, now in pairwise(each)] for each in zip(*readings, strict=True))
    yield Row(base, median(ones), [1], base.proxy.resident_mib())
    yield Row(case, median(manys), [a / b for a, b in zip(manys, ones, strict=True)], case.proxy.resident_mib())
    use = readings[-1][1].since(readings[0][1])
    note = f"each second, {use.requests / use.seconds:,.0f} requests, {use.misses / use.seconds:,.0f} misses, "
    note += f"and {count / writes.SECONDS_A_REFRESH:,.0f} refreshes of these sessions"
    yield Figure(f"Cache misses with {count:,} sessions", 100 * use.misses / use.requests, "%", 1, note)


def _use_each(server: Server, numbers: range) -> None:
    started = time.monotonic()
    for first in range(0, len(numbers), 20_000):
        doorward.use_all(server, [Person.number(number).cookie for number in numbers[first : first + 20_000]])
    say(f"cached {len(numbers):,} sessions in {time.monotonic() - started:.0f} s")


def _revocations(rig: Rig, population: Population, busy: Case) -> Iterator[Figure]:
    """The sessions are new, so that no write of `writes` brings one back."""
    near = population.setup.start(rig, "near", rig.load_core)
    cookies = [doorward.sign_in(near) for _ in range(2 * REVOCATIONS)]
    trials = [(Request("GET", "/", cookie), Request.api("DELETE", "/session", cookie)) for cookie in cookies]
    yield admin.time_changes("An ended session, among the writes", near, busy.proxy, trials[:REVOCATIONS], 5)
    with load.meanwhile(rig, busy):
        yield admin.time_changes("The same, under full load", near, busy.proxy, trials[REVOCATIONS:], 5)
    near.stop()
