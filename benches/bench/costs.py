"""The groups that compare CPU a request. Each starts its servers and returns its cases."""

import json
from dataclasses import replace
from pathlib import Path

from . import apis, doorward, keys, nginx, peers
from .case import Case, Goal, Varied
from .doorward import Setup
from .nats import Nats
from .servers import Rig

# More than one core can verify.
FRESH_JWTS_A_SECOND = 30_000
ROUTES = 1000
INGRESS = 'trusted_proxies = ["127.0.0.1/32"]\nforward_auth = { ingress = "traefik" }'


def proxy(rig: Rig) -> list[Case]:
    """A request by cookie, JWT and token, beside nginx and other proxies with no authentication."""
    backend, issuer = nginx.backend(rig), keys.Es256(rig)
    server = Setup(backend.port, Nats.start(rig), issuer=issuer).start(rig)
    cookie, goal = doorward.sign_in(server), Goal(0.9)
    base = Case("nginx, no authentication", nginx.proxy(rig, backend.port), "nothing")
    return [
        base,
        Case("The control: a second nginx", nginx.proxy(rig, backend.port), "nothing", baseline=base),
        Case("Doorward, cookie", server, "session", cookie, base, goal),
        Case("Doorward, bearer JWT", server, "jwt", {"Authorization": issuer.bearer()}, base, goal),
        Case("Doorward, personal token", server, "token", doorward.create_token(server, cookie)[1], base, goal),
        Case("The floor: a TCP relay", peers.relay(rig, backend), "", baseline=base),
        Case("HAProxy, no authentication", peers.haproxy(rig, backend), "nothing", baseline=base),
        Case("Traefik, no authentication", peers.traefik(rig, backend), "nothing", baseline=base),
        Case("Caddy, no authentication", peers.caddy(rig, backend), "nothing", baseline=base),
    ]


def oauth2_proxy(rig: Rig) -> list[Case]:
    """A cookie, proxied and by forward-auth, beside oauth2-proxy."""
    backend = nginx.backend(rig)
    (peer, theirs), server = peers.oauth2_proxy(rig, backend), Setup(backend.port, Nats.start(rig), INGRESS).start(rig)
    base = Case("oauth2-proxy, cookie", peer, "", theirs)
    own = Case("Doorward, cookie", server, "session", doorward.sign_in(server), base, Goal(0.05))
    asked = replace(base, name="oauth2-proxy, forward-auth", path="/oauth2/auth", body_bytes=0)
    return [base, own, asked, replace(_asked(own), baseline=asked, goal=None)]


def mcp(rig: Rig) -> list[Case]:
    """A tool call that is judged and audited, beside the same POST to a plain route."""
    setup = Setup(nginx.backend(rig).port, Nats.start(rig))
    plain = setup.start(rig, "plain")
    routes = 'routes = [{ path = "/*", upstream = "app", mcp = true, tools = { "*" = "app:read" } }]'
    server = replace(setup, extra=routes).start(rig, "mcp")
    token = doorward.create_token(plain, doorward.sign_in(plain), "*")[1]
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "find", "arguments": {"q": "x" * 99}}}
    headers = {"Content-Type": "application/json"}
    base = Case("Doorward, a plain POST", plain, "token", token, headers=headers, post=json.dumps(call))
    return [base, replace(base, name="Doorward, an MCP tool call", proxy=server, baseline=base, goal=Goal(1.5))]


def new_jwts(rig: Rig) -> list[Case]:
    """JWTs never seen before, beside HAProxy's jwt_verify and Apache's mod_auth_openidc."""
    backend, issuer = nginx.backend(rig), keys.Es256(rig)
    server = Setup(backend.port, Nats.start(rig), issuer=issuer).start(rig)

    fresh = fresh_jwts(rig, issuer)
    base = Case("HAProxy, jwt_verify (ES256)", peers.haproxy(rig, backend, issuer.public_key), "jwt", varied=fresh)
    certificate, bearer = keys.rs256(rig)
    apache = peers.apache(rig, backend, certificate)
    return [
        base,
        Case("Doorward, new JWTs (ES256)", server, "jwt", baseline=base, goal=Goal(1.0, 40), varied=fresh),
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
    setup = Setup(nginx.backend(rig).port, Nats.start(rig), f"routes = [{table}]")
    server, other = setup.start(rig), setup.start(rig, "other")
    cookie = doorward.sign_in(server)
    doorward.add_second_factor(server, cookie)
    base = Case("Doorward, no require", other, "session", cookie, path="/sans/")
    return [base, Case("Doorward, require", server, "session", cookie, base, Goal(1.05), "/with/")]


def api_tokens(rig: Rig) -> list[Case]:
    """An app's token for an API and an exchanged one, beside a personal token."""
    setup = Setup(nginx.backend(rig).port, Nats.start(rig), apis.CONFIG)
    server = setup.start(rig)
    personal, others = apis.tokens(server)
    base = Case("Doorward, a personal token at an API", setup.start(rig, "other"), "token", personal)
    goal = Goal(apis.MOST_COST)
    return [base, *(Case(f"Doorward, {name}", server, "oauth", token, base, goal) for name, token in others.items())]


def forward_auth(rig: Rig) -> list[Case]:
    """A forward-auth answer, beside a proxied request."""
    setup = Setup(nginx.backend(rig).port, Nats.start(rig), INGRESS)
    server = setup.start(rig)
    base = Case("Doorward, proxied", server, "session", doorward.sign_in(server))
    return [base, replace(_asked(base), proxy=setup.start(rig, "asked"), baseline=base, goal=Goal(0.6))]


def _asked(proxied: Case) -> Case:
    question = {
        "X-Forwarded-For": "192.0.2.1",
        "X-Forwarded-Proto": "http",
        "X-Forwarded-Method": "GET",
        "X-Forwarded-Host": "127.0.0.1",
        "X-Forwarded-Uri": "/",
    }
    return replace(proxied, name="Doorward, forward-auth", path="/_auth/verify", headers=question, body_bytes=0)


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


def _beside(rig: Rig, base: Case, setup: Setup) -> list[Case]:
    """nginx's case, and Doorward doing the same for a cookie."""
    server = setup.start(rig)
    own = replace(base, name=base.name.replace("nginx", "Doorward"), proxy=server, auth_method="session")
    return [base, replace(own, credential=doorward.sign_in(server), baseline=base, goal=Goal(1.0))]


def fresh_jwts(rig: Rig, issuer: keys.Es256) -> Varied:
    def sign(seconds: int) -> Path:
        values = [issuer.bearer() for _ in range(1 + seconds * FRESH_JWTS_A_SECOND)]
        return rig.write(f"jwts-{hash(values[0])}", "\n".join(values))

    return Varied("Authorization", "once", sign)
