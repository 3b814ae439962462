"""The groups that measure memory and the time to start."""

import base64
import hashlib
import resource
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median

from . import BenchError, doorward, load, nginx
from .case import Case
from .client import Headers, Request, encode, send, send_all
from .doorward import Setup
from .nats import Nats
from .population import Person, Population
from .report import Figure
from .servers import Rig, Server

STARTS = 5
SOCKETS = 10_000
BATCH = 100
SPARE_FILES = 100
SIGN_INS = 200
CLIENT_FRAME, SERVER_FRAME = b"\x81\x81\0\0\0\0x", b"\x81\x01x"
WEBSOCKET_KEY = base64.b64encode(bytes(16))
WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


def idle(rig: Rig) -> Iterator[Figure]:
    """Memory at rest, and the time from the start to an authenticated reply, on each store."""
    backend = nginx.backend(rig)
    for store, nats in (("NATS", Nats.start(rig)), ("embedded store", None)):
        setup = Setup(backend.port, nats, cheap_hashes=False)
        first = setup.start(rig)
        cookie = doorward.sign_in(first)
        doorward.settle()
        yield Figure(f"Idle after a first sign-in, {store}", first.resident_mib(), "MiB", 20)
        first.stop()
        yield from _starts(rig, setup, cookie, f"{store}, one session")
    yield Figure("Idle, nginx", nginx.proxy(rig, backend.port).resident_mib(), "MiB")


def start(rig: Rig, population: Population) -> Iterator[Figure]:
    """What `idle` measures, on the full store."""
    yield from _starts(rig, population.setup, Person.number(0).cookie, f"NATS, {population.count:,} sessions")
    yield Figure("The NATS server with that store", population.nats.server.resident_mib(), "MiB")
    yield Figure("That store's size", sum(population.nats.stored_bytes().values()) / 2**20, "MiB")


def _starts(rig: Rig, setup: Setup, cookie: Headers, store: str) -> Iterator[Figure]:
    def once(rest: float) -> tuple[float, float]:
        started = time.perf_counter()
        server = setup.launch(rig, "doorward")
        server.wait_until(lambda: send(server, Request("GET", "/", cookie)).status == 200)
        elapsed = time.perf_counter() - started
        time.sleep(rest)
        resident = server.resident_mib()
        server.stop()
        return elapsed * 1e3, resident

    times, memory = zip(*(once(1 if number == 0 else 0) for number in range(STARTS)), strict=True)
    note = f"median of {STARTS}; the slowest took {max(times):.0f} ms"
    yield Figure(f"Start to first authenticated reply, {store}", median(times), "ms", 100, note)
    yield Figure(f"Idle, {store}", memory[0], "MiB", 20)


def websockets(rig: Rig) -> Iterator[Figure]:
    """Memory with 10,000 idle WebSockets, beside nginx."""
    # A proxy holds two files for each.
    count = min(SOCKETS, (resource.getrlimit(resource.RLIMIT_NOFILE)[0] - SPARE_FILES) // 2)
    with socket.create_server(("127.0.0.1", 0)) as backend:
        backend.settimeout(10)
        port = backend.getsockname()[1]
        own = Setup(port, Nats.start(rig)).start(rig)
        peer = nginx.proxy(rig, port, connections=3 * count)
        for name, server, cookie, limit in (("Doorward", own, doorward.sign_in(own), 200), ("nginx", peer, {}, None)):
            before = server.resident_mib()
            with ExitStack() as sockets:
                sizes = [min(BATCH, count - first) for first in range(0, count, BATCH)]
                batches = [open_websockets(sockets, server, backend, cookie, size) for size in sizes]
                time.sleep(1)
                each = (server.resident_mib() - before) / count
                for clients, far_ends in batches:
                    _carry(far_ends, clients, SERVER_FRAME)
            note = f"{each * 1024:.1f} KiB each"
            if count < SOCKETS:
                note += f"; scaled from {count:,}, the most that the limit on open files allows"
            yield Figure(f"{SOCKETS:,} idle WebSockets, {name}", before + each * SOCKETS, "MiB", limit, note)


def open_websockets(
    sockets: ExitStack, proxy: Server, backend: socket.socket, cookie: Headers, count: int
) -> tuple[list[socket.socket], list[socket.socket]]:
    """Plays both ends, and sends one frame each way."""
    headers = {**cookie, "Origin": "http://127.0.0.1"}
    headers |= {"Connection": "Upgrade", "Upgrade": "websocket"}
    headers |= {"Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": WEBSOCKET_KEY.decode()}
    accept = base64.b64encode(hashlib.sha1(WEBSOCKET_KEY + WEBSOCKET_GUID).digest())
    head = b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"

    clients = [sockets.enter_context(socket.create_connection(("127.0.0.1", proxy.port), 10)) for _ in range(count)]
    for client in clients:
        client.sendall(encode(Request("GET", "/socket", headers)))
    far_ends = [sockets.enter_context(backend.accept()[0]) for _ in range(count)]
    for far_end in far_ends:
        far_end.settimeout(10)
        far_end.recv(8192)
        far_end.sendall(head + b"Sec-WebSocket-Accept: " + accept + b"\r\n\r\n")
    for client in clients:
        if not (answer := client.recv(8192)).startswith(b"HTTP/1.1 101"):
            raise BenchError(f"a WebSocket was answered with {answer[:200]!r}")
    _carry(clients, far_ends, CLIENT_FRAME)
    _carry(far_ends, clients, SERVER_FRAME)
    return clients, far_ends


def _carry(senders: list[socket.socket], receivers: list[socket.socket], frame: bytes) -> None:
    for sender in senders:
        sender.sendall(frame)
    if any(receiver.recv(len(frame)) != frame for receiver in receivers):
        raise BenchError("a WebSocket did not carry a frame")


def sign_ins(rig: Rig) -> Iterator[Figure]:
    """200 password sign-ins at once at the default Argon2 cost, while requests are proxied."""
    server = Setup(nginx.backend(rig).port, Nats.start(rig), cheap_hashes=False).start(rig, cores=rig.both_cores)
    admin = doorward.sign_in(server)
    # Each sign-in replaces its imported hash, which takes one hash at the default cost, as checking one would.
    forms = [doorward.sign_in_form(name) for name in doorward.import_users(server, admin, SIGN_INS)]
    with load.meanwhile(rig, Case("proxied requests", server, "session", admin)) as proxied:
        started = time.perf_counter()
        for reply in send_all(server, forms, SIGN_INS):
            doorward.cookie_of(reply)
        note = f"all done in {time.perf_counter() - started:.1f} s"
    yield Figure(f"Peak memory, {SIGN_INS} sign-ins at once", server.peak_mib(), "MiB", 400, note)
    note = f"{proxied.per_second:,.0f} a second, and none failed"
    yield Figure("Proxied requests meanwhile, p99", proxied.p99_ms, "ms", note=note)
