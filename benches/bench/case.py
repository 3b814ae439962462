"""A case is one row of the report: a running proxy, and the request that is sent to it."""

import http.client
from collections.abc import Mapping
from dataclasses import dataclass, field

from . import BenchError
from .servers import Server

BODY_BYTES = 1024


@dataclass(frozen=True)
class Goal:
    """The most that a case may use: CPU as a multiple of the baseline's, and resident memory."""

    cpu_ratio: float
    resident_mib: float


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    proxy: Server
    auth_method: str
    """The `X-Forwarded-Auth-Method` that the backend must see."""
    headers: Mapping[str, str] = field(default_factory=dict)
    goal: Goal | None = None

    def check(self) -> None:
        """Makes sure that the case measures what its name says."""
        reply = request(self.proxy, "GET", "/", self.headers)
        if (reply.status, len(reply.body)) != (200, BODY_BYTES):
            raise BenchError(f"{self.name}: expected the backend's reply, got {reply.status} {reply.body[:200]!r}")
        seen = request(self.proxy, "GET", "/auth-method", self.headers).body.decode()
        if seen != self.auth_method:
            raise BenchError(f"{self.name}: the backend saw the method {seen!r}, not {self.auth_method!r}")
        if self.headers and request(self.proxy, "GET", "/", {}).status != 401:
            raise BenchError(f"{self.name}: a request with no credential was not refused")


@dataclass(frozen=True)
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def request(server: Server, method: str, path: str, headers: Mapping[str, str], body: str | None = None) -> Reply:
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)
    try:
        connection.request(method, path, body, dict(headers))
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())
    finally:
        connection.close()
