"""Runs servers pinned to a core, and reads what they use from /proc."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from . import BenchError

START_SECONDS = 30


@dataclass(frozen=True)
class Server:
    """A process with its children, since some servers do their work in a child."""

    process: subprocess.Popen[bytes]
    port: int
    log: Path

    def cpu_seconds(self) -> float:
        """User and system time so far, over all threads."""
        ticks = sum(int(stat[11]) + int(stat[12]) for stat in self._stats())
        return ticks / os.sysconf("SC_CLK_TCK")

    def resident_mib(self) -> float:
        pages = sum(int(stat[21]) for stat in self._stats())
        return pages * os.sysconf("SC_PAGE_SIZE") / 2**20

    def wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                if ready():
                    return
            time.sleep(0.05)
        raise BenchError(f"{self.log.stem} did not start. It printed:\n{self.log.read_text()}")

    def accepts(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(timeout=10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()

    def _stats(self) -> list[list[str]]:
        """The fields of /proc/PID/stat that follow the program's name, for the process and each child."""
        stats = []
        for path in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                fields = path.read_text().rpartition(")")[2].split()
                if self.process.pid in (int(path.parent.name), int(fields[1])):
                    stats.append(fields)
        return stats


@dataclass(frozen=True)
class Rig:
    """Where a run happens: a scratch folder, a core for the proxy, and a core for everything else."""

    folder: Path
    proxy_core: int
    load_core: int
    cleanup: ExitStack

    def write(self, name: str, text: str) -> Path:
        path = self.folder / name
        path.write_text(text)
        return path

    def start(self, name: str, core: int, port: int, command: Sequence[str | Path]) -> Server:
        """Starts a server that listens on `port`, and stops it when the run ends."""
        log = self.folder / f"{name}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(pinned(core, command), cwd=self.folder, stdout=output, stderr=output)
        server = Server(process, port, log)
        self.cleanup.callback(server.stop)
        server.wait_until(server.accepts)
        return server


def pinned(core: int, command: Sequence[str | Path]) -> list[str]:
    return ["taskset", "--cpu-list", str(core), *map(str, command)]


def two_cores() -> tuple[int, int]:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise BenchError("the benchmark needs two cores: one for the proxy and one for the load")
    return cores[0], cores[-1]


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port: int = listener.getsockname()[1]
        return port
