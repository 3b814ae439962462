"""Loads the cases with wrk, in alternating rounds, so that a drift in the machine's speed touches all alike."""

import json
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from . import ROOT, BenchError, say, tools
from .case import BODY_BYTES, Case
from .servers import Rig, pinned

CONNECTIONS = 64
WARM_UP_SECONDS = 1


@dataclass(frozen=True)
class Sample:
    """One case's turn in one round."""

    cpu_us: float
    p99_ms: float
    per_second: float
    resident_mib: float


Round = Mapping[Case, Sample]


class FailedRequestsError(BenchError):
    """Some request was not answered with the backend's reply, so the figures would be of something else."""


def rounds(rig: Rig, cases: Sequence[Case], count: int, seconds: int) -> list[Round]:
    """Runs `count` rounds, and returns those in which no request failed."""
    for case in cases:
        case.check()
        _sample(rig, case, WARM_UP_SECONDS)
    valid: list[Round] = []
    for number in range(count):
        first = number % len(cases)
        try:
            samples = {case: _sample(rig, case, seconds) for case in [*cases[first:], *cases[:first]]}
        except FailedRequestsError as failure:
            say(f"round {number + 1} of {count} is void: {failure}")
            continue
        say(f"round {number + 1} of {count}, µs a request: " + ", ".join(f"{samples[c].cpu_us:.1f}" for c in cases))
        valid.append(samples)
    return valid


def _sample(rig: Rig, case: Case, seconds: int) -> Sample:
    command = [str(tools.debian("wrk", "wrk")), "--threads=1", f"--connections={CONNECTIONS}", f"--duration={seconds}s"]
    command += [f"--header={name}: {value}" for name, value in case.headers.items()]
    command += [f"--script={ROOT / 'benches' / 'summary.lua'}", f"http://127.0.0.1:{case.proxy.port}/"]

    cpu_before = case.proxy.cpu_seconds()
    resident = 0.0
    with subprocess.Popen(pinned(rig.load_core, command), stdout=subprocess.PIPE, text=True) as wrk:
        while wrk.poll() is None:
            time.sleep(0.5)
            resident = max(resident, case.proxy.resident_mib())
        output = wrk.communicate()[0]
    cpu = case.proxy.cpu_seconds() - cpu_before
    if wrk.returncode != 0:
        raise FailedRequestsError(f"{case.name}: wrk exited with {wrk.returncode}")

    summary: dict[str, int] = json.loads(output.splitlines()[-1])
    requests = summary["requests"]
    if summary["failures"] or not requests:
        raise FailedRequestsError(f"{case.name}: {summary['failures']} failures, {requests} replies")
    # wrk takes a redirect for a success, but a redirect is far shorter than the backend's reply.
    if summary["bytes"] < requests * BODY_BYTES:
        raise FailedRequestsError(f"{case.name}: the replies were too short to be the backend's")
    return Sample(cpu * 1e6 / requests, summary["p99"] / 1e3, requests * 1e6 / summary["microseconds"], resident)
