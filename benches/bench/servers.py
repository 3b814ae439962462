"""Runs servers pinned to a core, and reads what they use from /proc."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from . import BenchError

START_SECONDS = 30


@dataclass(frozen=True)
class Server:
    """A process with its children, since some servers do their work in a child."""

    process: subprocess.Popen[bytes]
    port: int
    log: Path
    tls: bool = False

    def cpu_seconds(self) -> float:
        """User and system time so far, over all threads."""
        # Linux's id for another process's CPU clock. /proc counts only in hundredths of a second.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.pids())

    def resident_mib(self) -> float:
        return self._status_mib("VmRSS")

    def peak_mib(self) -> float:
        """The most that has been resident since the start."""
        return self._status_mib("VmHWM")

    def wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                if ready():
                    return
            time.sleep(0.002)
        raise BenchError(f"{self.log.stem} did not start. It printed:\n{self.log.read_text()}")

    def wait_until_quiet(self, seconds: int = START_SECONDS) -> None:
        """Waits for its background work to end."""
        for _ in range(seconds * 2):
            before = self.cpu_seconds()
            time.sleep(0.5)
            if self.cpu_seconds() - before < 0.01:
                return
        raise BenchError(f"{self.log.stem} stays busy with no requests")

    def pin(self, *cores: int) -> None:
        for thread in Path(f"/proc/{self.process.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), cores)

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

    def pids(self) -> list[int]:
        if self.process.poll() is not None:
            raise BenchError(f"{self.log.stem} has exited. It printed:\n{self.log.read_text()[-2000:]}")
        pids = [self.process.pid]
        for path in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(path.read_text().rpartition(")")[2].split()[1]) == self.process.pid:
                    pids.append(int(path.parent.name))
        return pids

    def _status_mib(self, field: str) -> float:
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids())
        return sum(int(status.partition(f"{field}:")[2].split()[0]) for status in statuses) / 1024


@dataclass(frozen=True)
class Rig:
    """Where a run happens: a scratch folder, a core for the proxy, and a core for everything else."""

    folder: Path
    proxy_core: int
    load_core: int
    cleanup: ExitStack
    binary: Path
    rounds: int
    seconds: int

    def write(self, name: str, text: str) -> Path:
        path = self.folder / name
        path.write_text(text)
        return path

    @contextmanager
    def part(self, name: str) -> Iterator["Rig"]:
        """A rig whose servers and files go when the block ends."""
        with ExitStack() as cleanup:
            yield replace(self, folder=scratch(cleanup, f"{name}-", self.folder), cleanup=cleanup)

    @property
    def both_cores(self) -> str:
        return f"{self.proxy_core},{self.load_core}"

    @property
    def two_proxy_cores(self) -> str:
        return f"{self.proxy_core},{min(self.proxy_core + 1, self.load_core)}"

    def start(self, name: str, cores: int | str, port: int, command: Sequence[str | Path], tls: bool = False) -> Server:
        """Starts a server that listens on `port`, and stops it when the rig ends."""
        log = self.folder / f"{name}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(pinned(cores, command), cwd=self.folder, stdout=output, stderr=output)
        server = Server(process, port, log, tls)
        self.cleanup.callback(server.stop)
        server.wait_until(server.accepts)
        return server


def scratch(cleanup: ExitStack, prefix: str, parent: Path | None = None) -> Path:
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix=prefix, dir=parent)))
    # Under root, the workers of nginx and Apache run as nobody.
    folder.chmod(0o755)
    return folder


def pinned(cores: int | str, command: Sequence[str | Path]) -> list[str]:
    return ["taskset", "--cpu-list", str(cores), *map(str, command)]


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
