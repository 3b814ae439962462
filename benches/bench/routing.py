"""The groups for large configs: loading them, routing by regular expressions, and reloading under load."""

import itertools
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from statistics import median

from . import BenchError, doorward, footprint, load, nginx, say
from .case import Case, Goal
from .doorward import Setup
from .nats import Nats
from .report import Figure, Row
from .servers import Rig, Server, free_port

FEW, MANY = 1000, 10_000
FILES = 1000
STREAMS = 100
RELOADS = 3
UNUSED_PORTS = 2000
RELOADED = '"reloaded"'
INCLUDE = 'include = ["apps.d/*.toml"]'

# In these, NUMBER is the route's number and PORT is the backend's.
HOST_ROUTE = '[[routes]]\nhost = "appNUMBER.test"\nupstream = "appNUMBER"\n'
UPSTREAM = '[upstreams.appNUMBER]\nservers = ["http://127.0.0.1:PORT"]\n'
SHARED = '[[routes]]\nupstream = "app"\n'
SHAPES = {
    "hosts, each with its upstream": HOST_ROUTE + UPSTREAM,
    "hosts with https upstreams": HOST_ROUTE + UPSTREAM.replace("http:", "https:"),
    "hosts with health checks": HOST_ROUTE + UPSTREAM + 'health = { path = "/", interval = "1h" }\n',
    "hosts with a title, MCP and a rate limit": f'{HOST_ROUTE}title = "A"\nmcp = true\nrate_limit = "9/1s"\n{UPSTREAM}',
    "wildcard hosts of one upstream": SHARED + 'host = "*.appNUMBER.test"\n',
    "paths on one host": SHARED + 'path = "/{tenant}/appNUMBER/*"\n',
    "regular expressions": SHARED + "path_regex = '^/appNUMBER/[0-9]+$'\n",
    "routes that each cause a warning": SHARED + 'path = "/same/*"\n',
}
EXPRESSIONS = {"anchored": "^/api/v[0-9]+/(things|items)-NUMBER(/.*)?$", "unanchored": "/things-NUMBER/"}


def _fill(template: str, number: int, port: int = 0) -> str:
    return template.replace("NUMBER", str(number)).replace("PORT", str(port))


def loading(rig: Rig) -> Iterator[Figure]:
    """CPU to start and to reload with 1,000 and 10,000 routes of several shapes."""
    port = nginx.backend(rig).port
    for (name, shape), count in itertools.product(SHAPES.items(), (FEW, MANY)):
        extra = "".join(_fill(shape, number, port) for number in range(count))
        yield _load(rig, f"{count:,} {name}", Setup(port, None, extra))
    for count in (FEW, MANY):
        with rig.part("included") as part:
            _write_files(part, _apps(count // FILES, [port]))
            yield _load(part, f"{count:,} routes in {FILES:,} included files", Setup(free_port(), None, INCLUDE))


def _load(rig: Rig, name: str, setup: Setup) -> Figure:
    server = setup.start(rig)
    server.wait_until_quiet()
    start = server.cpu_seconds()
    _reload(server, 0)
    first = server.cpu_seconds() - start
    for done in range(RELOADS):
        _reload(server, done + 1)
    later = (server.cpu_seconds() - start - first) / RELOADS
    note = f"reloads take {first * 1e3:,.0f} ms, then {later * 1e3:,.0f}; the peak is {server.peak_mib():.0f} MiB"
    server.stop()
    return Figure(f"CPU to start with {name}", start * 1e3, "ms", 1000, note)


def _reload(server: Server, done: int) -> None:
    server.process.send_signal(signal.SIGHUP)
    server.wait_until(lambda: _reloads(server) > done)
    server.wait_until_quiet()


def _reloads(server: Server) -> int:
    return server.log.read_text().count(RELOADED)


def _apps(routes_each: int, ports: Sequence[int]) -> list[str]:
    """Each app's config. The first ones lead to `ports`. The others get no request, but each needs its own server."""

    def app(number: int) -> str:
        paths = [f'path = "/part{part}/*"\n' for part in range(1, routes_each)]
        text = "".join(HOST_ROUTE + path for path in [*paths, ""]) + UPSTREAM
        return _fill(text, number, ports[number] if number < len(ports) else UNUSED_PORTS + number)

    return [app(number) for number in range(FILES)]


def _write_files(rig: Rig, apps: Sequence[str]) -> list[Path]:
    (rig.folder / "apps.d").mkdir()
    return [rig.write(f"apps.d/app{number}.toml", text) for number, text in enumerate(apps)]


def regex_routes(rig: Rig) -> list[Case]:
    """The last of 1,000 routes with a `path_regex`, beside that route alone."""
    setup = Setup(nginx.backend(rig).port, Nats.start(rig))
    path = f"/api/v1/things-{FEW - 1}/"
    cases = []
    for kind, expression in EXPRESSIONS.items():
        table = [_fill(f"{SHARED}path_regex = '{expression}'\n", number) for number in range(FEW)]
        one = replace(setup, extra=table[-1]).start(rig, f"one-{kind}")
        many = replace(setup, extra="".join(table)).start(rig, f"many-{kind}")
        base = Case(f"Doorward, one {kind} regex", one, "session", doorward.sign_in(one), path=path)
        cases.append(base)
        cases.append(replace(base, name=f"Doorward, {FEW:,} {kind} regexes", proxy=many, baseline=base, goal=Goal(1.1)))
    return cases


def reloads(rig: Rig) -> Iterator[Row | Figure]:
    """One reload a second that changes one route, under load and with open streams, beside a steady twin."""
    for count, is_included in ((FEW, False), (MANY, False), (MANY, True)):
        with rig.part("config") as part:
            yield from _reloading(part, count, is_included)


def _reloading(rig: Rig, count: int, is_included: bool) -> Iterator[Row | Figure]:
    name = f"{count:,} routes in {'included files' if is_included else 'one file'}"
    nats = Nats.start(rig)
    far_end = rig.cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    far_end.settimeout(10)
    apps = _apps(count // FILES, [nginx.backend(rig).port, far_end.getsockname()[1]])

    def start(twin: str) -> tuple[Server, Path]:
        """Each twin has its own folder. Returns the file that holds the last app."""
        own = rig.cleanup.enter_context(rig.part(twin))
        file = _write_files(own, apps)[-1] if is_included else own.folder / f"{twin}.toml"
        return Setup(free_port(), nats, INCLUDE if is_included else "".join(apps)).start(own, twin), file

    steady, _ = start("steady")
    server, file = start("changing")
    token = doorward.create_token(steady, doorward.sign_in(steady), "*")[1]
    base = Case(f"Doorward, {name}", steady, "token", token, headers={"Host": "app0.test"})
    case = replace(base, name=f"{base.name}, one reload a second", proxy=server, baseline=base, goal=Goal(1.1))
    with ExitStack() as sockets:
        clients, far_ends = footprint.open_websockets(sockets, server, far_end, {**token, "Host": "app1.test"}, STREAMS)
        with _each_second(_changer(server, file)):
            started = time.monotonic()
            rounds, failures = _rounds(rig, case, base)
            seconds = time.monotonic() - started
        closed = STREAMS - _still_open(clients, far_ends)
    done = _reloads(server)
    yield Figure(f"Failed requests, {name}", failures, "requests", 1, f"{done} reloads in {seconds:.0f} s")
    yield Figure(f"Closed streams of other routes, {name}", closed, "streams", 1, f"of {STREAMS} WebSockets")
    if rounds:
        yield from (Row.of(each, rounds) for each in (base, case))
        added = median(each[case][0].p99_ms - each[case][1].p99_ms for each in rounds)
        yield Figure(f"Added to the p99, {name}", added, "ms")
    if done < seconds * 0.9 - 1:
        raise BenchError(f"only {done} reloads were made in {seconds:.0f} s")


def _rounds(rig: Rig, case: Case, base: Case) -> tuple[list[load.Round], int]:
    """The rounds in which no request failed, and how many did in the others."""
    base.check()
    case.check()
    rounds: list[load.Round] = []
    failures = 0
    # The first one warms up.
    for number in range(rig.rounds + 1):
        try:
            samples = load.together(rig, [case, base] if number % 2 else [base, case], rig.seconds)
        except load.FailedRequestsError as failure:
            say(str(failure))
            failures += failure.count
            continue
        if number:
            rounds.append({each: (samples[each], samples[base]) for each in (base, case)})
    return rounds, failures


def _changer(server: Server, file: Path) -> Callable[[int], None]:
    """Gives the last app's last route another path."""
    before, host, after = file.read_text().rpartition(f'host = "app{FILES - 1}.test"\n')

    def change(turn: int) -> None:
        draft = file.with_suffix(".new")
        draft.write_text(f'{before}{host}path = "/turn{turn}/*"\n{after}')
        draft.replace(file)
        # Left to itself, it would wait for the file to stand still.
        server.process.send_signal(signal.SIGHUP)

    return change


@contextmanager
def _each_second(act: Callable[[int], None]) -> Iterator[None]:
    is_over = threading.Event()

    def repeat() -> None:
        started = time.monotonic()
        for turn in itertools.count():
            if is_over.wait(started + turn - time.monotonic()):
                return
            act(turn)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def _still_open(clients: Sequence[socket.socket], far_ends: Sequence[socket.socket]) -> int:
    for far_end in far_ends:
        with suppress(OSError):
            far_end.sendall(footprint.SERVER_FRAME)
    carried = 0
    for client in clients:
        with suppress(OSError):
            carried += client.recv(len(footprint.SERVER_FRAME)) == footprint.SERVER_FRAME
    return carried
