"""Envoy's ext_authz over gRPC, with h2load in Envoy's place."""

from dataclasses import dataclass, replace

from . import BenchError, doorward, nginx, tools
from .case import Call, Case, Goal
from .client import Headers
from .doorward import Setup
from .nats import Nats
from .servers import Rig

PATH = "/envoy.service.auth.v3.Authorization/Check"
GRPC = 'trusted_proxies = ["127.0.0.1/32"]\nforward_auth = { grpc = true }'
# Envoy has one connection for each of its workers.
ENVOY_WORKERS = 4


@dataclass(frozen=True, eq=False)
class GrpcCase(Case):
    def check(self) -> None:
        """A denial is a 200 too, so the answer must name the caller's method."""
        command = [str(tools.debian("nghttp", "nghttp2-client")), f"http://127.0.0.1:{self.proxy.port}{PATH}"]
        headers = [f"--header={name}: {value}" for name, value in self.headers.items()]
        answer = tools.output([*command, *headers, f"--data={self.call and self.call.message}"])
        if _field(1, "x-forwarded-auth-method") + _field(2, self.auth_method) not in answer:
            raise BenchError(f"{self.name}: the request was not let pass: {answer[:300]!r}")


def ext_authz(rig: Rig) -> list[Case]:
    """An answer to Envoy over gRPC, beside a proxied request."""
    setup = Setup(nginx.backend(rig).port, Nats.start(rig), GRPC)
    server = setup.start(rig)
    cookie = doorward.sign_in(server)
    base = Case("Doorward, proxied", server, "session", cookie)

    message = rig.folder / "check-request"
    message.write_bytes(_check_request(cookie))
    headers = {"content-type": "application/grpc", "te": "trailers", "x-envoy-internal": "true"}
    asked = GrpcCase("Doorward, gRPC", setup.start(rig, "asked"), "session", baseline=base, path=PATH, headers=headers)
    return [
        base,
        replace(asked, call=Call(message, ENVOY_WORKERS), goal=Goal(1.0)),
        replace(asked, name="Doorward, gRPC, one call at a time on each connection", call=Call(message)),
    ]


def _check_request(cookie: Headers) -> bytes:
    """What Envoy sends for the baseline's request."""
    headers = {
        ":authority": "127.0.0.1",
        ":method": "GET",
        ":path": "/",
        ":scheme": "http",
        "cookie": cookie["Cookie"],
        "x-forwarded-for": "192.0.2.1",
        "x-forwarded-proto": "http",
        "x-request-id": "0b9f3c1e-5d0a-4c57-9a6e-2f1d8c7b4a30",
    }
    fields = {1: "1234567890123456789", 2: "GET", 4: "/", 5: "127.0.0.1", 6: "http", 10: "HTTP/1.1"}
    http = b"".join(_field(number, value) for number, value in fields.items())
    http += b"".join(_field(3, _field(1, name) + _field(2, value)) for name, value in headers.items())
    source, destination = (_field(1, _field(1, _field(2, address))) for address in ("192.0.2.1", "127.0.0.1"))
    message = _field(1, _field(1, source) + _field(2, destination) + _field(4, _field(2, http)))
    return b"\0" + len(message).to_bytes(4, "big") + message


def _field(number: int, value: str | bytes) -> bytes:
    """A protobuf field of under 16 KiB, with a number under 16."""
    data = value.encode() if isinstance(value, str) else value
    high, low = divmod(len(data), 128)
    return bytes([number << 3 | 2, *([low | 128, high] if high else [low])]) + data
