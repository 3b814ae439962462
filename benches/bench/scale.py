"""A replica's share of a full store, while the writes of all the other replicas reach it."""

import asyncio
import multiprocessing
import random
import re
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

from . import BenchError, admin, doorward, load, records, report, say
from .case import Case, Goal, Varied
from .client import Connection, Request
from .population import Person, Population
from .report import Figure, Row
from .servers import Rig, Server, free_port

# At the default lifetimes. A refresh is two writes.
SECONDS_A_LAST_USE, SECONDS_A_REFRESH = 300, 1800
TICK = 0.01
REPLICAS = 10
REVOCATIONS = 300
BATCH, FAST_BATCHES = 500, 10


def sessions(rig: Rig, population: Population) -> Iterator[Row | Figure]:
    """A tenth of the sessions and then all of them on one replica, while all are active, beside one session."""
    # Among these writes, NATS needs more than what the load leaves of one core.
    population.nats.server.pin(rig.proxy_core, rig.load_core)
    with _writes(population):
        yield from _under_writes(rig, population)


def _under_writes(rig: Rig, population: Population) -> Iterator[Row | Figure]:
    total, metrics = population.count, free_port()
    setup = replace(population.setup, cache_mib=4096)
    many = replace(setup, extra=f'metrics.listen = "127.0.0.1:{metrics}"\n{setup.extra}').start(rig, "many")
    one = replace(setup, extra=f'metrics.listen = "127.0.0.1:{free_port()}"\n{setup.extra}').start(rig, "one")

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
        before, since = _counters(metrics), time.monotonic()
        yield from report.compare(rig, [base, case])
        hits, misses = (after - earlier for after, earlier in zip(_counters(metrics), before, strict=True))
        refreshes = (time.monotonic() - since) * count / SECONDS_A_REFRESH
        note = f"{misses:,} misses; {refreshes:,.0f} of these sessions were refreshed meanwhile"
        yield Figure(f"Cache misses with {count:,} sessions", 100 * misses / (hits + misses), "%", 1, note)
        if count < total:
            yield from _revocations(rig, population, case)
    yield Figure("The NATS server among those writes", population.nats.server.resident_mib(), "MiB")


def _use_each(server: Server, numbers: range) -> None:
    started = time.monotonic()
    for first in range(0, len(numbers), 20_000):
        doorward.use_all(server, [Person.number(number).cookie for number in numbers[first : first + 20_000]])
    say(f"cached {len(numbers):,} sessions in {time.monotonic() - started:.0f} s")


def _counters(port: int) -> list[int]:
    with closing(Connection(port)) as connection:
        text = connection.send(Request("GET", "/metrics")).body.decode()
    return [int(re.findall(rf"^doorward_cache_{name}_total (\d+)", text, re.M)[0]) for name in ("hits", "misses")]


def _revocations(rig: Rig, population: Population, busy: Case) -> Iterator[Figure]:
    """The sessions are new, so that no write of `_writes` brings one back."""
    near = population.setup.start(rig, "near", rig.load_core)
    cookies = [doorward.sign_in(near) for _ in range(2 * REVOCATIONS)]
    trials = [(Request("GET", "/", cookie), Request.api("DELETE", "/session", cookie)) for cookie in cookies]
    yield admin.time_changes("An ended session, among the writes", near, busy.proxy, trials[:REVOCATIONS], 5)
    with load.meanwhile(rig, busy):
        yield admin.time_changes("The same, under full load", near, busy.proxy, trials[REVOCATIONS:], 5)
    near.stop()


@contextmanager
def _writes(population: Population) -> Iterator[None]:
    """Stores sessions again as they are, as often as their last uses and their refreshes would."""
    rate = population.count * (1 / SECONDS_A_LAST_USE + 2 / SECONDS_A_REFRESH)

    async def write() -> None:
        started, uses, refreshes = time.monotonic(), 0, 0
        async with records.connected(population.nats.server.port) as client:
            while True:
                await asyncio.sleep(TICK)
                active = (time.monotonic() - started) * population.count
                while uses < active / SECONDS_A_LAST_USE or refreshes < active / SECONDS_A_REFRESH:
                    subject, sealed, headers = _any_session(population)
                    if refreshes < active / SECONDS_A_REFRESH:
                        refreshes, all_headers = refreshes + 1, [headers, headers]
                    else:
                        uses, all_headers = uses + 1, [{**headers, "Last-Use-Only": "1"}]
                    for each in all_headers:
                        await client.publish(subject, sealed, headers=each)

    asyncio.run(_warm(population, rate))
    writer = multiprocessing.get_context("fork").Process(target=lambda: asyncio.run(write()))
    before, since = population.nats.last_sequence(records.BUCKET), time.monotonic()
    writer.start()
    try:
        yield
        stored = (population.nats.last_sequence(records.BUCKET) - before) / (time.monotonic() - since)
    finally:
        writer.kill()
        writer.join()
    say(f"NATS stored {stored:,.0f} writes a second")
    if stored < 0.95 * rate:
        raise BenchError(f"NATS stored {stored:,.0f} writes a second, and {rate:,.0f} were due")


def _any_session(population: Population) -> records.Message:
    return population.template.session(Person.number(random.randrange(population.count)))


async def _warm(population: Population, rate: float) -> None:
    """NATS is slow until it has each of the bucket's files in memory, and drops the writes that it cannot queue."""
    started, fast = time.monotonic(), 0
    async with records.connected(population.nats.server.port) as client:
        while fast < FAST_BATCHES:
            if (since := time.monotonic()) - started > 300:
                raise BenchError(f"NATS does not keep up with {rate:,.0f} writes a second")
            *batch, (subject, sealed, headers) = (_any_session(population) for _ in range(BATCH))
            for each in batch:
                await client.publish(each[0], each[1], headers=each[2])
            await client.jetstream().publish(subject, sealed, 60, headers=dict(headers))
            fast = fast + 1 if time.monotonic() - since < BATCH / rate else 0
    say(f"NATS kept up with the writes after {time.monotonic() - started:.0f} s")
