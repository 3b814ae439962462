"""Measures the CPU that an authenticated request costs Doorward, beside nginx with no authentication.

Exits with 1 when a goal is missed, and with 2 when nothing could be measured.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from . import BenchError, doorward, load, nginx, report, say, tools
from .case import BODY_BYTES
from .servers import Rig, two_cores


def run(binary: Path, count: int, seconds: int) -> int:
    proxy_core, load_core = two_cores()
    machine = report.machine()
    versions = [tools.version(binary, "--version"), nginx.version(), tools.version(tools.nats_server(), "--version")]
    # This script reads /proc during the rounds, which must not take time from the proxy.
    os.sched_setaffinity(0, {load_core})

    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="doorward-bench-")))
        rig = Rig(folder, proxy_core, load_core, cleanup)
        backend = nginx.backend(rig)
        baseline = nginx.baseline(rig, backend)
        # To add a peer, write a module that starts it and returns its cases, and list them here.
        cases = [baseline, *doorward.cases(rig, backend, binary)]
        rounds = load.rounds(rig, cases, count, seconds)
    if len(rounds) * 2 <= count:
        raise BenchError(f"only {len(rounds)} of {count} rounds had no failed request")

    rows = [report.Row.of(case, baseline, rounds) for case in cases]
    print(report.table(rows), end="\n\n")
    print(f"Medians of {len(rounds)} rounds of {seconds} s ({count - len(rounds)} void); memory is the most resident.")
    print(f"One proxy core, {load.CONNECTIONS} connections, replies of {BODY_BYTES} bytes, access logs off.")
    print(f"Machine: {machine}.")
    print(f"Versions: {', '.join(versions)}.")
    misses = [miss for row in rows for miss in row.misses()]
    for miss in misses:
        say(f"missed: {miss}")
    return 1 if misses else 0


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this doorward, instead of building the release binary")
    parser.add_argument("--rounds", type=positive, default=8, help="how many turns each case gets (default: 8)")
    parser.add_argument("--seconds", type=positive, default=5, help="the length of a turn (default: 5)")
    arguments = parser.parse_args()
    # As an exception, SIGTERM stops the servers on its way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        binary = arguments.binary.resolve() if arguments.binary else tools.release_binary()
        return run(binary, arguments.rounds, arguments.seconds)
    except (BenchError, OSError, subprocess.CalledProcessError) as error:
        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
