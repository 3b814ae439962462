"""The groups that compare CPU a request. Each starts its servers and returns its cases."""

import json
from dataclasses import replace
from pathlib import Path

from . import doorward, keys, nginx, peers
from .case import Case, Goal, Varied
from .doorward import Setup
from .nats import Nats
from .population import Population
from .servers import Rig

# More than one core can verify.
FRESH_JWTS_A_SECOND = 30_000
ROUTES = 1000


def proxy(rig: Rig) -> list[Case]:
    """A request by cookie, JWT and token, beside nginx, HAProxy and Caddy with no authentication."""
    backend, issuer = nginx.backend(rig), keys.Es256(rig)
    server = Setup(backend.port, Nats.start(rig), issuer=issuer).start(rig)
    cookie, goal = doorward.sign_in(server), Goal(1.0, p99_ratio=1.0)
    base = Case("nginx, no authentication", nginx.proxy(rig, backend.port), "nothing")
    return [
        base,
        Case("Doorward, cookie", server, "session", cookie, base, goal),
        Case("Doorward, bearer JWT", server, "jwt", {"Authorization": issuer.bearer()}, base, goal),
        Case("Doorward, personal token", server, "token", doorward.create_token(server, cookie)[1], base, goal),
        Case("HAProxy, no authentication", peers.haproxy(rig, backend), "nothing", baseline=base),
        Case("Caddy, no authentication", peers.caddy(rig, backend), "nothing", baseline=base),
    ]


def new_jwts(rig: Rig) -> list[Case]:
    """JWTs never seen before, beside HAProxy's jwt_verify and Apache's mod_auth_openidc."""
    backend, issuer = nginx.backend(rig), keys.Es256(rig)
    server = Setup(backend.port, Nats.start(rig), issuer=issuer).start(rig)

    def sign(seconds: int) -> Path:
        return rig.write("jwts", "\n".join(issuer.bearer() for _ in range(1 + seconds * FRESH_JWTS_A_SECOND)))

    fresh = Varied("Authorization", "once", sign)
    base = Case("HAProxy, jwt_verify (ES256)", peers.haproxy(rig, backend, issuer.public_key), "jwt", varied=fresh)
    certificate, bearer = keys.rs256(rig)
    apache = peers.apache(rig, backend, certificate)
    return [
        base,
        Case("Doorward, new JWTs (ES256)", server, "jwt", baseline=base, goal=Goal(1.0), varied=fresh),
        Case("Apache, mod_auth_openidc (one RS256 JWT)", apache, "jwt", {"Authorization": bearer}, base),
    ]


def routes(rig: Rig) -> list[Case]:
    """The last of 1,000 routes, beside that route alone."""
    setup = Setup(nginx.backend(rig).port, Nats.start(rig))
    shapes = ["/api/things-{}/{{id}}", "/pages/{}.html", "/api/things-{}/{{id}}/parts/*", "/service-{}/*"]
    table = [
        f'{{ path = {json.dumps(shapes[number % len(shapes)].format(number))}, upstream = "app" }}'
        for number in range(ROUTES)
    ]
    one = replace(setup, extra=f"routes = [{table[-1]}]").start(rig, "one")
    many = replace(setup, extra=f"routes = [{', '.join(table)}]").start(rig, "many")
    cookie, path = doorward.sign_in(one), f"/service-{ROUTES - 1}/"
    base = Case("Doorward, one route", one, "session", cookie, path=path)
    return [base, Case(f"Doorward, {ROUTES:,} routes", many, "session", cookie, base, Goal(1.05), path)]


def require(rig: Rig) -> list[Case]:
    """A route that requires a second factor, beside one that does not."""
    table = '{ path = "/with/*", upstream = "app", require = "second_factor" }, { path = "/sans/*", upstream = "app" }'
    server = Setup(nginx.backend(rig).port, Nats.start(rig), f"routes = [{table}]").start(rig)
    cookie = doorward.sign_in(server)
    doorward.add_second_factor(server, cookie)
    base = Case("Doorward, no require", server, "session", cookie, path="/sans/")
    return [base, Case("Doorward, require", server, "session", cookie, base, Goal(1.05), "/with/")]


def forward_auth(rig: Rig) -> list[Case]:
    """A forward-auth answer, beside a proxied request."""
    config = 'trusted_proxies = ["127.0.0.1/32"]\nforward_auth = { ingress = "traefik" }'
    server = Setup(nginx.backend(rig).port, Nats.start(rig), config).start(rig)
    base = Case("Doorward, proxied", server, "session", doorward.sign_in(server))
    question = {
        "X-Forwarded-For": "192.0.2.1",
        "X-Forwarded-Proto": "http",
        "X-Forwarded-Method": "GET",
        "X-Forwarded-Host": "127.0.0.1",
        "X-Forwarded-Uri": "/",
    }
    answer = replace(base, name="Doorward, forward-auth", path="/_auth/verify", headers=question, body_bytes=0)
    return [base, replace(answer, baseline=base, goal=Goal(0.6))]


def tls(rig: Rig) -> list[Case]:
    """TLS 1.3 with HTTP/2, loaded by h2load, beside nginx."""
    backend, files = nginx.backend(rig), keys.tls(rig)
    base = Case("nginx, TLS and HTTP/2", nginx.proxy(rig, backend.port, tls=files), "nothing")
    return _beside(rig, base, Setup(backend.port, Nats.start(rig), tls=files))


def large(rig: Rig) -> list[Case]:
    """Replies of 1 MiB, beside nginx."""
    backend = nginx.backend(rig)
    server = nginx.proxy(rig, backend.port, large=True)
    base = Case("nginx, 1 MiB bodies", server, "nothing", path=nginx.LARGE_PATH, body_bytes=nginx.LARGE_BYTES)
    return _beside(rig, base, Setup(backend.port, Nats.start(rig)))


def access_log(rig: Rig) -> list[Case]:
    """A line of JSON to a file for each request, beside nginx with a buffered log."""
    backend = nginx.backend(rig)
    base = Case("nginx, access log", nginx.proxy(rig, backend.port, access_log=True), "nothing")
    return _beside(rig, base, Setup(backend.port, Nats.start(rig), access_log=True))


def sessions(rig: Rig, population: Population) -> list[Case]:
    """Live sessions picked at random, each of its own user, beside one session."""
    one, many = population.setup.start(rig, "one"), population.setup.start(rig, "many")
    cookies = population.cookies
    # The first pass may write down each session's use, which outdates its entry in the cache.
    for _ in range(2):
        doorward.use_all(many, cookies)
        many.wait_until_quiet()

    def picking(name: str, count: int) -> Varied:
        path = rig.write(name, "\n".join(cookie["Cookie"] for cookie in cookies[:count]))
        return Varied("Cookie", "random", lambda _: path)

    base = Case("Doorward, one session", one, "session", varied=picking("cookie", 1))
    name, goal = f"Doorward, {len(cookies):,} sessions", Goal(1.15, resident_mib=250)
    return [base, Case(name, many, "session", baseline=base, goal=goal, varied=picking("cookies", len(cookies)))]


def _beside(rig: Rig, base: Case, setup: Setup) -> list[Case]:
    """nginx's case, and Doorward doing the same for a cookie."""
    server = setup.start(rig)
    own = replace(base, name=base.name.replace("nginx", "Doorward"), proxy=server, auth_method="session")
    return [base, replace(own, credential=doorward.sign_in(server), baseline=base, goal=Goal(1.1))]
