"""The groups that measure what CPU time does not show: requests a second, latency, and exact counts."""

import re
import signal
import subprocess
import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from . import BenchError, apis, costs, doorward, keys, load, nginx, peers, tools
from .case import Case
from .client import Headers, Request, send_all
from .doorward import Setup
from .nats import Nats
from .report import Figure
from .servers import Rig

# Low enough for the slowest of them.
FIXED_RATE = 2000
FEW, MANY = 2000, 12_000


def throughput(rig: Rig) -> Iterator[Figure]:
    """Each proxy alone: the most requests a second, and p99 at a fixed rate."""
    backend = nginx.backend(rig)
    server, (peer, theirs) = Setup(backend.port, Nats.start(rig)).start(rig), peers.oauth2_proxy(rig, backend)
    cases = [
        Case("A TCP relay", peers.relay(rig, backend), ""),
        Case("nginx", nginx.proxy(rig, backend.port), "nothing"),
        Case("Doorward, cookie", server, "session", doorward.sign_in(server)),
        Case("Traefik", peers.traefik(rig, backend), "nothing"),
        Case("oauth2-proxy, cookie", peer, "", theirs),
    ]
    most, paced = _in_turns(rig, cases), _in_turns(rig, cases, FIXED_RATE)
    for case in cases:
        note = f"p99 at {FIXED_RATE:,} a second: {median(each.p99_ms for each in paced[case]):.2f} ms"
        yield Figure(case.name, median(each.per_second for each in most[case]), "requests/s", note=note)


def workers(rig: Rig) -> Iterator[Figure]:
    """Requests a second with one worker and with two, which share the load generator's core if there is no third."""
    issuer = keys.Es256(rig)
    setup = Setup(nginx.backend(rig).port, Nats.start(rig), issuer=issuer)
    one, two = setup.start(rig, "one"), replace(setup, workers=2).start(rig, "two", rig.two_proxy_cores)
    for case in (
        Case("Cookie", one, "session", doorward.sign_in(one)),
        Case("New JWTs", one, "jwt", varied=costs.fresh_jwts(rig, issuer)),
    ):
        turns = _in_turns(rig, [case, replace(case, proxy=two)]).values()
        first, second = (median(each.per_second for each in samples) for samples in turns)
        yield Figure(f"{case.name}, two workers", second, "requests/s", note=f"one worker: {first:,.0f}")


def _in_turns(rig: Rig, cases: list[Case], rate: int = 0) -> dict[Case, list[load.Sample]]:
    samples: dict[Case, list[load.Sample]] = {case: [] for case in cases}
    for case in cases:
        case.check()
    for case in cases * rig.rounds:
        samples[case].append(load.together(rig, [case], rig.seconds, rate)[case])
    return samples


def counts(rig: Rig) -> Iterator[Figure]:
    """Instructions and system calls for a cached request. They hardly vary, so judge small changes by them."""
    setup = Setup(nginx.backend(rig).port, Nats.start(rig))
    server = setup.start(rig)
    case = Case("cookie", server, "session", doorward.sign_in(server))
    trace = [str(tools.debian("strace", "strace")), "-fc", "-U", "calls,name", "-p", str(server.process.pid)]
    with subprocess.Popen(trace, stderr=subprocess.PIPE, text=True) as strace:
        time.sleep(0.5)
        with load.meanwhile(rig, case) as tally:
            time.sleep(rig.seconds)
        strace.send_signal(signal.SIGINT)
        calls = _number(r"(\d+) total", strace.communicate()[1])
    yield Figure("System calls for a request", calls / tally.requests, "calls")

    for name, credential in (("cookie", case.credential), ("token", doorward.create_token(server, case.credential)[1])):
        each = _instructions(rig, setup, credential)
        yield Figure(f"Instructions for a request with a {name}, outside the kernel", each, "instructions", 20_000)

    server.stop()
    setup = replace(setup, extra=apis.CONFIG)
    personal, others = apis.tokens(setup.start(rig, "api"))
    base = _instructions(rig, setup, personal)
    for name, token in others.items():
        each = _instructions(rig, setup, token)
        note = f"{each:,.0f} against {base:,.0f}"
        yield Figure(f"Instructions with {name}, beside a personal one", each / base, "times", apis.MOST_COST, note)


def _instructions(rig: Rig, setup: Setup, credential: Headers) -> float:
    """For one request. Starting and stopping cost the same in both runs, and cancel out."""

    def total(requests: int) -> int:
        under = [str(tools.debian("valgrind", "valgrind")), "--tool=cachegrind", "--cache-sim=no"]
        counted = replace(setup, under=under).start(rig, "counted")
        # Alone, or each connection would miss the cache, and some runs would count more misses than others.
        send_all(counted, [Request("GET", "/", credential)] * 3, 1)
        for reply in send_all(counted, [Request("GET", "/", credential)] * requests, load.CONNECTIONS):
            reply.expect(200)
        counted.stop()
        return _number(r"I +refs: +([\d,]+)", counted.log.read_text())

    return (total(MANY) - total(FEW)) / (MANY - FEW)


def _number(pattern: str, text: str) -> int:
    if found := re.search(pattern, text):
        return int(found[1].replace(",", ""))
    raise BenchError(f"no count in:\n{text[-2000:]}")
