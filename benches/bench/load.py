"""Loads a case and its baseline at the same moment, on one core, so that both meet the same machine."""

import json
import math
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from . import ROOT, BenchError, say, tools
from .case import Case
from .servers import Rig, pinned

CONNECTIONS = 64
PACED_CONNECTIONS = 16
WARM_UP_SECONDS = 1


@dataclass(frozen=True)
class Sample:
    """One case's turn in one round."""

    cpu_us: float
    p99_ms: float
    per_second: float
    resident_mib: float


Round = Mapping[Case, tuple[Sample, Sample]]
"""Each case's sample, and its baseline's of the same moment."""


@dataclass
class Tally:
    requests: int = 0
    p99_ms: float = 0
    per_second: float = 0


class FailedRequestsError(BenchError):
    """Some request was not answered with the backend's reply, so the figures would be of something else."""

    def __init__(self, message: str, count: int = 1) -> None:
        super().__init__(message)
        self.count = count


def rounds(rig: Rig, cases: Sequence[Case]) -> list[Round]:
    """Returns the rounds in which no request failed. They must be most of them."""
    for case in cases:
        case.check()
        try:
            together(rig, [case], WARM_UP_SECONDS)
        except FailedRequestsError as failure:
            say(f"while warming up: {failure}")
    valid: list[Round] = []
    for number in range(rig.rounds):
        title, pairs = f"round {number + 1} of {rig.rounds}", {}
        try:
            for case in cases:
                if base := case.baseline:
                    samples = together(rig, [case, base] if number % 2 else [base, case], rig.seconds)
                    pairs[case] = samples[case], samples[base]
                    pairs.setdefault(base, (samples[base], samples[base]))
        except FailedRequestsError as failure:
            say(f"{title} is void: {failure}")
            continue
        say(f"{title}, µs a request: " + ", ".join(f"{pairs[case][0].cpu_us:.1f}" for case in cases))
        valid.append(pairs)
    if len(valid) * 2 <= rig.rounds:
        raise BenchError(f"only {len(valid)} of {rig.rounds} rounds had no failed request")
    return valid


def together(rig: Rig, cases: Sequence[Case], seconds: int, rate: int = 0) -> dict[Case, Sample]:
    """As fast as they answer, or at `rate` requests a second each. No two may share a proxy."""
    if len({case.proxy.port for case in cases}) < len(cases):
        raise BenchError(f"{cases[0].name} shares a process with its baseline, so their CPU cannot be told apart")
    is_h2load = [case.proxy.tls or rate > 0 or case.call is not None for case in cases]
    commands = [
        _h2load(rig, case, seconds, rate) if h2load else _wrk(case, seconds)
        for case, h2load in zip(cases, is_h2load, strict=True)
    ]
    before, samples = [case.proxy.cpu_seconds() for case in cases], {}
    with ExitStack() as running:
        loads = [_launch(rig, running, *each) for each in zip(cases, commands, strict=True)]
        time.sleep(seconds * 0.9)
        residents = [case.proxy.resident_mib() for case in cases]
        for case, load, h2load, start, resident in zip(cases, loads, is_h2load, before, residents, strict=True):
            output = load.communicate()[0]
            cpu = case.proxy.cpu_seconds() - start
            if load.returncode != 0:
                raise FailedRequestsError(f"{case.name}: the load generator exited with {load.returncode}")
            tally = _read_h2load(rig, case, output, seconds) if h2load else _read_wrk(case, output)
            resident = max(resident, case.proxy.resident_mib())
            samples[case] = Sample(cpu * 1e6 / tally.requests, tally.p99_ms, tally.per_second, resident)
    return samples


def _launch(rig: Rig, running: ExitStack, case: Case, command: list[str]) -> subprocess.Popen[str]:
    environment = {name: value for name, value in {**os.environ, "BODY": case.post}.items() if value}
    load = subprocess.Popen(pinned(rig.load_core, command), stdout=subprocess.PIPE, text=True, env=environment)
    running.enter_context(load)
    running.callback(load.kill)
    return load


@contextmanager
def meanwhile(rig: Rig, case: Case) -> Iterator[Tally]:
    """Loads the case while the block runs, and then fills in the tally."""
    tally = Tally()
    with ExitStack() as running:
        wrk = _launch(rig, running, case, _wrk(case, 3600))
        time.sleep(0.5)
        yield tally
        wrk.send_signal(signal.SIGINT)
        vars(tally).update(vars(_read_wrk(case, wrk.communicate()[0])))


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
        message = f"{case.name}: {summary['failures']} failures, {requests} replies"
        raise FailedRequestsError(message, summary["failures"] or 1)
    # wrk takes a redirect for a success, but a redirect is far shorter than the backend's reply.
    if summary["bytes"] < requests * case.body_bytes:
        raise FailedRequestsError(f"{case.name}: the replies were too short to be the backend's")
    return Tally(requests, summary["p99"] / 1e3, requests * 1e6 / summary["microseconds"])


def _h2load(rig: Rig, case: Case, seconds: int, rate: int) -> list[str]:
    log, clients = rig.write(f"h2load-{case.proxy.port}.tsv", ""), PACED_CONNECTIONS if rate else CONNECTIONS
    if case.call:
        clients = case.call.connections or clients
    command = [str(tools.debian("h2load", "nghttp2-client")), f"--clients={clients}", f"--duration={seconds}"]
    command += [f"--log-file={log}", *_headers(case), *([f"--rps={rate / clients}"] if rate else [])]
    if case.call:
        command += [f"--data={case.call.message}", f"--max-concurrent-streams={CONNECTIONS // clients}"]
        return [*command, f"http://127.0.0.1:{case.proxy.port}{case.path}"]
    if case.proxy.tls:
        return [*command, "--tls13-ciphers=TLS_AES_128_GCM_SHA256", f"https://127.0.0.1:{case.proxy.port}{case.path}"]
    return [*command, "--h1", f"http://127.0.0.1:{case.proxy.port}{case.path}"]


def _read_h2load(rig: Rig, case: Case, output: str, seconds: int) -> Tally:
    # Each line is a request's start, status and microseconds.
    lines = [line.split() for line in (rig.folder / f"h2load-{case.proxy.port}.tsv").read_text().splitlines()]
    is_right_protocol = not case.proxy.tls or "Application protocol: h2" in output
    is_clean = is_right_protocol and re.search(r" 0 failed, 0 errored, 0 timeout", output)
    if not lines or not is_clean or any(line[1] != "200" for line in lines):
        raise FailedRequestsError(f"{case.name}: h2load printed\n{output}")
    return Tally(len(lines), p99(int(line[2]) for line in lines) / 1e3, len(lines) / seconds)
