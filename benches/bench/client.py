"""The benchmark's own requests: those that set a case up, check it, or are timed one by one."""

import asyncio
import http.client
import json
import re
import ssl
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from . import BenchError
from .servers import Server

Headers = Mapping[str, str]
TIMEOUT_SECONDS = 120


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    headers: Headers = field(default_factory=dict)
    body: str = ""

    @classmethod
    def api(cls, method: str, path: str, headers: Headers, body: object = None) -> "Request":
        """A call to one of Doorward's JSON endpoints."""
        headers = {**headers, "Content-Type": "application/json", "Sec-Fetch-Site": "same-origin"}
        return cls(method, f"/_auth{path}", headers, "" if body is None else json.dumps(body))


@dataclass(frozen=True)
class Reply:
    status: int
    head: str
    body: bytes

    def header(self, name: str, starting: str = "") -> str:
        found = re.search(rf"^{name}: ({starting}[^\r\n]*)", self.head, re.IGNORECASE | re.MULTILINE)
        return found[1] if found else ""

    def expect(self, *statuses: int) -> "Reply":
        if self.status not in statuses:
            raise BenchError(f"expected the status {statuses}, got {self.status} {self.body[:300]!r}")
        return self

    def json(self) -> dict[str, Any]:
        fields: dict[str, Any] = json.loads(self.expect(200, 201).body)
        return fields


class Connection:
    def __init__(self, port: int, certificate: ssl.SSLContext | None = None) -> None:
        self._http = (
            http.client.HTTPSConnection("127.0.0.1", port, timeout=TIMEOUT_SECONDS, context=certificate)
            if certificate
            else http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT_SECONDS)
        )

    def send(self, request: Request) -> Reply:
        self._http.request(request.method, request.path, request.body.encode() or None, dict(request.headers))
        response = self._http.getresponse()
        head = "\n".join(f"{name}: {value}" for name, value in response.getheaders())
        return Reply(response.status, head, response.read())

    def close(self) -> None:
        self._http.close()


def send(server: Server, request: Request) -> Reply:
    trust = ssl.create_default_context(cafile=server.log.with_name("tls.crt")) if server.tls else None
    with closing(Connection(server.port, trust)) as connection:
        return connection.send(request)


def send_all(server: Server, requests: Sequence[Request], connections: int = 32) -> list[Reply]:
    """Sends each request once, several at a time. It costs a fraction of what http.client does."""
    replies: dict[int, Reply] = {}
    waiting = enumerate(requests)

    async def work() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        with closing(writer):
            for number, request in waiting:
                writer.write(encode(request))
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    head = (await reader.readuntil(b"\r\n\r\n")).decode()
                    length = re.search(r"\ncontent-length: (\d+)", head, re.IGNORECASE)
                    body = await reader.readexactly(int(length[1]) if length else 0)
                replies[number] = Reply(int(head[9:12]), head, body)

    async def run() -> None:
        await asyncio.gather(*(work() for _ in range(connections)))

    asyncio.run(run())
    return [replies[number] for number in range(len(requests))]


def encode(request: Request) -> bytes:
    headers = {"Host": "127.0.0.1", **request.headers}
    if request.body:
        headers["Content-Length"] = str(len(request.body.encode()))
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"{request.method} {request.path} HTTP/1.1\r\n{lines}\r\n{request.body}".encode()
