"""Doorward on a real NATS server, with one case for each kind of credential."""

import base64
import hmac
import json
import secrets
import time
import urllib.parse
from pathlib import Path

from . import BenchError, tools
from .case import Case, Goal, request
from .servers import Rig, Server, free_port

GOAL = Goal(cpu_ratio=1.5, resident_mib=40)
ISSUER = "https://issuer.example"
AUDIENCE = "bench"


def cases(rig: Rig, upstream: Server, binary: Path) -> list[Case]:
    password, issuer_secret = secrets.token_hex(16), secrets.token_hex(32)
    port = free_port()
    config = f"""
        listen = "127.0.0.1:{port}"
        public_url = "http://127.0.0.1:{port}"
        secret = "{secrets.token_hex(32)}"
        workers = 1

        [store]
        url = "nats://127.0.0.1:{_nats(rig).port}"

        [log]
        access = false

        [providers.local]
        kind = "password"
        admin = {{ username = "admin", password = "{password}" }}

        [issuers.bench]
        issuer = "{ISSUER}"
        audience = "{AUDIENCE}"
        secret = "{issuer_secret}"
        admit = {{ subjects = ["admin"] }}

        [upstreams.app]
        servers = ["http://127.0.0.1:{upstream.port}"]
    """
    proxy = rig.start("doorward", rig.proxy_core, port, [binary, "--config", rig.write("doorward.toml", config)])
    proxy.wait_until(lambda: request(proxy, "GET", "/_auth/readyz", {}).status == 200)
    cookie = _sign_in(proxy, password)
    return [
        Case("Doorward, cookie", proxy, "session", {"Cookie": cookie}, GOAL),
        Case("Doorward, bearer JWT", proxy, "jwt", {"Authorization": f"Bearer {_jwt(issuer_secret)}"}, GOAL),
        Case("Doorward, personal token", proxy, "token", {"Authorization": f"Bearer {_token(proxy, cookie)}"}, GOAL),
    ]


def _nats(rig: Rig) -> Server:
    port = free_port()
    options = ["--jetstream", "--store_dir", "nats", "--addr", "127.0.0.1", "--port", str(port)]
    return rig.start("nats", rig.load_core, port, [tools.nats_server(), *options])


def _sign_in(proxy: Server, password: str) -> str:
    """Fills in the password form, and returns the session's cookie."""
    form = urllib.parse.urlencode({"username": "admin", "password": password, "rd": "/"})
    headers = {"Content-Type": "application/x-www-form-urlencoded", "Sec-Fetch-Site": "same-origin"}
    reply = request(proxy, "POST", "/_auth/login", headers, form)
    for cookie in reply.headers.get_all("Set-Cookie", []):
        if cookie.startswith("doorward_session="):
            return cookie.partition(";")[0]
    raise BenchError(f"signing in gave {reply.status} and no cookie")


def _token(proxy: Server, cookie: str) -> str:
    headers = {"Cookie": cookie, "Content-Type": "application/json", "Sec-Fetch-Site": "same-origin"}
    reply = request(proxy, "POST", "/_auth/tokens", headers, json.dumps({"name": "bench", "scopes": ["app:read"]}))
    if reply.status != 201:
        raise BenchError(f"creating a token gave {reply.status} {reply.body!r}")
    token: str = json.loads(reply.body)["token"]
    return token


def _jwt(secret: str) -> str:
    """HS256, which the standard library can sign. Doorward verifies a JWT once, so the algorithm is not measured."""
    claims = {"iss": ISSUER, "aud": AUDIENCE, "sub": "admin", "preferred_username": "admin"}
    parts = [{"alg": "HS256", "typ": "JWT"}, {**claims, "exp": int(time.time()) + 24 * 3600}]
    message = ".".join(_base64url(json.dumps(part).encode()) for part in parts)
    return f"{message}.{_base64url(hmac.digest(secret.encode(), message.encode(), 'sha256'))}"


def _base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")
