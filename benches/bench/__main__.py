"""Measures Doorward beside its peers, prints Markdown tables, and writes them and a chart to a folder.

Exits with 1 when a target is missed, and with 2 when a group could not be measured.

To profile a case, hold it under load, and attach to the process id that is printed:

  benches/run proxy --hold cookie
"""

import argparse
import os
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from . import (
    ROOT,
    BenchError,
    admin,
    chart,
    costs,
    ext_authz,
    footprint,
    load,
    report,
    routing,
    say,
    scale,
    speed,
    tools,
    traffic,
    withdrawals,
)
from .case import BODY_BYTES, Case
from .population import Population
from .report import Figure, Row
from .servers import Rig, scratch, two_cores

Found = Iterable[Case | Row | Figure]

ON_EMPTY_STORE: dict[str, Callable[[Rig], Found]] = {
    "proxy": costs.proxy,
    "oauth2-proxy": costs.oauth2_proxy,
    "throughput": speed.throughput,
    "workers": speed.workers,
    "counts": speed.counts,
    "mcp": costs.mcp,
    "new-jwts": costs.new_jwts,
    "routes": costs.routes,
    "regex-routes": routing.regex_routes,
    "loading": routing.loading,
    "reloads": routing.reloads,
    "require": costs.require,
    "api-tokens": costs.api_tokens,
    "forward-auth": costs.forward_auth,
    "ext-authz": ext_authz.ext_authz,
    "tls": costs.tls,
    "large": costs.large,
    "access-log": costs.access_log,
    "idle": footprint.idle,
    "websockets": footprint.websockets,
    "sign-ins": footprint.sign_ins,
    "revocation": admin.revocation,
    "withdrawals": withdrawals.withdrawals,
    "traffic": traffic.traffic,
}
ON_FULL_STORE: dict[str, Callable[[Rig, Population], Found]] = {
    "start": footprint.start,
    "lists": admin.lists,
    "sessions": scale.sessions,
}
GROUPS = {**ON_EMPTY_STORE, **ON_FULL_STORE}


def measure(rig: Rig, found: Found) -> Iterator[Row | Figure]:
    """Passes figures on as they come, and runs the rounds of the cases."""
    cases = []
    for each in found:
        if isinstance(each, Case):
            cases.append(each)
        else:
            yield each
    yield from report.compare(rig, cases)


def hold(rig: Rig, found: Found, name: str) -> None:
    cases = [each for each in found if isinstance(each, Case)]
    chosen = [case for case in cases if name.lower() in case.name.lower()]
    if len(chosen) != 1:
        raise BenchError(f"--hold must match just one of: {'; '.join(case.name for case in cases)}")
    case = chosen[0]
    case.check()
    pids = ",".join(map(str, case.proxy.pids()))
    print(pids, flush=True)
    say(f"holding {case.name} until interrupted. Try: perf record -g -p {pids} -- sleep 10")
    while True:
        sample = load.together(rig, [case], rig.seconds)[case]
        say(f"{sample.cpu_us:.1f} µs a request, {sample.per_second:,.0f} a second, p99 {sample.p99_ms:.2f} ms")


def run(rig: Rig, arguments: argparse.Namespace) -> int:
    machine = report.machine()
    # This script works during the rounds, which must not take time from the proxy.
    os.sched_setaffinity(0, {rig.load_core})

    @cache
    def population() -> Population | BenchError:
        try:
            return Population.make(rig, arguments.sessions)
        except (BenchError, OSError, EOFError) as error:
            return BenchError(f"the store could not be filled: {error!r}")

    def start(name: str, part: Rig) -> Found:
        if name in ON_EMPTY_STORE:
            return ON_EMPTY_STORE[name](part)
        if isinstance(full := population(), BenchError):
            raise full
        return ON_FULL_STORE[name](part, full)

    if arguments.hold:
        with rig.part("hold") as part:
            hold(part, start(arguments.groups[0], part), arguments.hold)

    results: list[Row | Figure] = []
    failed: list[str] = []
    for name in arguments.groups or GROUPS:
        print(f"## {name}\n", flush=True)
        started, first = time.monotonic(), len(results)
        try:
            with rig.part(name) as part:
                for result in measure(part, start(name, part)):
                    results.append(result)
        # Whatever goes wrong in one group, the others still run.
        except Exception as error:
            failed.append(name)
            print(f"Failed: {error if isinstance(error, BenchError) else repr(error)}\n")
        print(report.tables(results[first:]), end="\n\n", flush=True)
        say(f"{name} took {time.monotonic() - started:.0f} s")
        save(arguments.out, results, method(rig, machine, failed))
    print(method(rig, machine, failed))
    say(f"the report and the chart are in {arguments.out}")
    return 2 if failed else 1 if any(result.is_missed for result in results) else 0


def method(rig: Rig, machine: str, failed: list[str]) -> str:
    lines = [
        f"Medians of {rig.rounds} rounds of {rig.seconds} s. A ratio is to the baseline, loaded at the same moment.",
        f"One proxy core, {load.CONNECTIONS} connections; unless stated, {BODY_BYTES}-byte replies and no access log.",
        f"Machine: {machine}.",
        f"Versions: {', '.join(f'{name} {number}' for name, number in tools.VERSIONS.items())}.",
    ]
    return "\n".join([*lines, f"Not measured in full: {', '.join(failed)}."] if failed else lines)


def save(folder: Path, results: list[Row | Figure], method: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "report.md").write_text(f"{report.tables(results)}\n\n{method}\n")
    (folder / "chart.svg").write_text(chart.svg([result for result in results if isinstance(result, Row)]))


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def parse() -> argparse.Namespace:
    groups = "\n".join(f"  {name:14}{group.__doc__}" for name, group in GROUPS.items())
    parser = argparse.ArgumentParser(
        "benches/run", None, __doc__, f"groups:\n{groups}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("groups", nargs="*", metavar="GROUP", help="the groups to run (default: all)")
    add("--binary", type=Path, help="measure this doorward, instead of building the release binary")
    add("--rounds", type=positive, default=8, help="how many turns each case gets (default: 8)")
    add("--seconds", type=positive, default=5, help="the length of a turn (default: 5)")
    add("--sessions", type=positive, default=1_000_000, help="the size of the full store (default: 1000000)")
    add("--out", type=Path, default=ROOT / "target/bench", metavar="FOLDER", help="default: target/bench")
    add("--hold", metavar="CASE", help="load the case of one group whose name has this text, until interrupted")
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.groups if name not in GROUPS]:
        parser.error(f"there is no group {unknown[0]}; choose from {', '.join(GROUPS)}")
    if arguments.hold and len(arguments.groups) != 1:
        parser.error("--hold needs one group")
    return arguments


def main() -> int:
    arguments = parse()
    # As an exception, SIGTERM stops the servers on its way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))
    try:
        binary = arguments.binary.resolve() if arguments.binary else tools.release_binary()
        with ExitStack() as cleanup:
            folder = scratch(cleanup, "doorward-bench-")
            return run(Rig(folder, *two_cores(), cleanup, binary, arguments.rounds, arguments.seconds), arguments)
    except (BenchError, OSError, subprocess.CalledProcessError) as error:
        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
