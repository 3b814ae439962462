"""The writes that a full store would get if all its sessions were active."""

import asyncio
import multiprocessing
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager

from . import BenchError, records, say
from .population import Person, Population

# At the default lifetimes. A refresh is two writes.
SECONDS_A_LAST_USE, SECONDS_A_REFRESH = 300, 1800
TICK = 0.01
BATCH, FAST_BATCHES = 500, 10


@contextmanager
def of_active_sessions(population: Population) -> Iterator[None]:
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
