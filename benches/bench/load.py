"""Loads the cases in alternating rounds, so that a drift in the machine's speed touches all alike."""

import json
import math
import re
import signal
import subprocess
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from . import ROOT, BenchError, say, tools
from .case import Case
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


@dataclass
class Tally:
    requests: int = 0
    p99_ms: float = 0
    per_second: float = 0


class FailedRequestsError(BenchError):
    """Some request was not answered with the backend's reply, so the figures would be of something else."""


def rounds(rig: Rig, cases: Sequence[Case]) -> list[Round]:
    """Returns the rounds in which no request failed. They must be most of them."""
    for case in cases:
        case.check()
        try:
            sample(rig, case, WARM_UP_SECONDS)
        except FailedRequestsError as failure:
            say(f"while warming up: {failure}")
    valid: list[Round] = []
    for number in range(rig.rounds):
        first, title = number % len(cases), f"round {number + 1} of {rig.rounds}"
        try:
            samples = {case: sample(rig, case, rig.seconds) for case in [*cases[first:], *cases[:first]]}
        except FailedRequestsError as failure:
            say(f"{title} is void: {failure}")
            continue
        say(f"{title}, µs a request: " + ", ".join(f"{samples[case].cpu_us:.1f}" for case in cases))
        valid.append(samples)
    if len(valid) * 2 <= rig.rounds:
        raise BenchError(f"only {len(valid)} of {rig.rounds} rounds had no failed request")
    return valid


def sample(rig: Rig, case: Case, seconds: int) -> Sample:
    command = _h2load(rig, case, seconds) if case.proxy.tls else _wrk(case, seconds)
    cpu_before = case.proxy.cpu_seconds()
    with subprocess.Popen(pinned(rig.load_core, command), stdout=subprocess.PIPE, text=True) as load:
        try:
            time.sleep(seconds * 0.9)
            resident = case.proxy.resident_mib()
            output = load.communicate()[0]
        finally:
            load.kill()
    cpu = case.proxy.cpu_seconds() - cpu_before
    if load.returncode != 0:
        raise FailedRequestsError(f"{case.name}: {command[0]} exited with {load.returncode}")
    tally = _read_h2load(rig, case, output, seconds) if case.proxy.tls else _read_wrk(case, output)
    return Sample(cpu * 1e6 / tally.requests, tally.p99_ms, tally.per_second, max(resident, case.proxy.resident_mib()))


@contextmanager
def meanwhile(rig: Rig, case: Case) -> Iterator[Tally]:
    """Loads the case while the block runs, and then fills in the tally."""
    tally = Tally()
    with subprocess.Popen(pinned(rig.load_core, _wrk(case, 3600)), stdout=subprocess.PIPE, text=True) as wrk:
        try:
            time.sleep(0.5)
            yield tally
            wrk.send_signal(signal.SIGINT)
            vars(tally).update(vars(_read_wrk(case, wrk.communicate()[0])))
        finally:
            wrk.kill()


def p99(values: Iterable[float]) -> float:
    ordered = sorted(values)
    return ordered[math.ceil(len(ordered) * 0.99) - 1]


def _headers(case: Case) -> list[str]:
    return [f"--header={name}: {value}" for name, value in {**case.headers, **case.credential}.items()]


def _wrk(case: Case, seconds: int) -> list[str]:
    command = [str(tools.debian("wrk", "wrk")), "--threads=1", f"--connections={CONNECTIONS}", f"--duration={seconds}s"]
    command += [*_headers(case), "--timeout=10s", f"--script={ROOT / 'benches' / 'summary.lua'}"]
    command += [f"http://127.0.0.1:{case.proxy.port}{case.path}"]
    if case.varied:
        command += [case.varied.pick, case.varied.header, str(case.varied.values(seconds))]
    return command


def _read_wrk(case: Case, output: str) -> Tally:
    summary: dict[str, int] = json.loads(output.splitlines()[-1])
    requests = summary["requests"]
    if summary["failures"] or not requests:
        raise FailedRequestsError(f"{case.name}: {summary['failures']} failures, {requests} replies")
    # wrk takes a redirect for a success, but a redirect is far shorter than the backend's reply.
    if summary["bytes"] < requests * case.body_bytes:
        raise FailedRequestsError(f"{case.name}: the replies were too short to be the backend's")
    return Tally(requests, summary["p99"] / 1e3, requests * 1e6 / summary["microseconds"])


def _h2load(rig: Rig, case: Case, seconds: int) -> list[str]:
    log = rig.write("h2load.tsv", "")
    command = [str(tools.debian("h2load", "nghttp2-client")), f"--clients={CONNECTIONS}", f"--duration={seconds}"]
    command += ["--tls13-ciphers=TLS_AES_128_GCM_SHA256", f"--log-file={log}", *_headers(case)]
    return [*command, f"https://127.0.0.1:{case.proxy.port}{case.path}"]


def _read_h2load(rig: Rig, case: Case, output: str, seconds: int) -> Tally:
    # Each line is a request's start, status and microseconds.
    lines = [line.split() for line in (rig.folder / "h2load.tsv").read_text().splitlines()]
    is_clean = "Application protocol: h2" in output and re.search(r" 0 failed, 0 errored, 0 timeout", output)
    if not lines or not is_clean or any(line[1] != "200" for line in lines):
        raise FailedRequestsError(f"{case.name}: h2load printed\n{output}")
    return Tally(len(lines), p99(int(line[2]) for line in lines) / 1e3, len(lines) / seconds)
