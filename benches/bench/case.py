"""A case is one row of the CPU table: a running proxy, and the request that is sent to it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from . import BenchError
from .client import Headers, Request, send
from .servers import Server

BODY_BYTES = 1024


@dataclass(frozen=True)
class Goal:
    """The most that a case may use: CPU as a multiple of its baseline's, and resident memory."""

    cpu_ratio: float
    resident_mib: float | None = None


@dataclass(frozen=True)
class Varied:
    """A header that differs from one request to the next."""

    header: str
    pick: Literal["random", "once"]
    values: Callable[[int], Path]
    """A file with a value on each line, for a turn of so many seconds."""


@dataclass(frozen=True)
class Call:
    """A gRPC call. As many are under way as requests in other cases."""

    message: Path
    connections: int | None = None
    """By default, one for each call."""


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    proxy: Server
    auth_method: str
    """The `X-Forwarded-Auth-Method` that the backend must see, or the ingress for forward-auth."""
    credential: Headers = field(default_factory=dict)
    baseline: "Case | None" = None
    goal: Goal | None = None
    path: str = "/"
    headers: Headers = field(default_factory=dict)
    body_bytes: int = BODY_BYTES
    varied: Varied | None = None
    post: str = ""
    """A body, which makes the request a POST."""
    call: Call | None = None

    def check(self) -> None:
        """Makes sure that the case measures what its name says."""
        headers = {**self.headers, **self.credential}
        if self.varied:
            with self.varied.values(0).open() as values:
                headers[self.varied.header] = values.readline().strip()
        reply = send(self.proxy, Request("POST" if self.post else "GET", self.path, headers, self.post))
        if reply.status not in (200, 202) or len(reply.body) != self.body_bytes:
            raise BenchError(f"{self.name}: expected the backend's reply, got {reply.status} {reply.body[:200]!r}")
        seen = reply.header("X-Forwarded-Auth-Method")
        if self.body_bytes:
            seen = send(self.proxy, Request("GET", f"{self.path}auth-method", headers)).body.decode()
        if seen != self.auth_method:
            raise BenchError(f"{self.name}: the method was {seen!r}, not {self.auth_method!r}")
        bare = Request("GET", self.path, {**self.headers, "Accept": "application/json"})
        if (self.credential or self.varied) and send(self.proxy, bare).status != 401:
            raise BenchError(f"{self.name}: a request with no credential was not refused")
