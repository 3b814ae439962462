"""An upstream that is an API, and the tokens that open it."""

import urllib.parse

from . import doorward
from .client import Headers, Request, send_all
from .servers import Server

AUDIENCE = "https://api.example.com"
CLIENT = {"client_id": "bench", "client_secret": "a client secret for benchmarks"}
CALLBACK = "https://app.example.com/callback"
MOST_COST = 1.05
"""As a multiple of a personal token's."""

CONFIG = f"""
    session.token_lifetime = "1h"
    upstreams.app.audience = "{AUDIENCE}"
    clients.bench.secret = "{CLIENT["client_secret"]}"
    clients.bench.redirect_uris = ["{CALLBACK}"]
    clients.bench.audiences = ["{AUDIENCE}"]
    clients.bench.exchange_from = ["app"]
"""


def tokens(server: Server) -> tuple[Headers, dict[str, Headers]]:
    """A personal token, and by their names the two to compare with it. All have the same user and scope."""
    cookie = doorward.sign_in(server)
    query = {"response_type": "code", "client_id": "bench", "redirect_uri": CALLBACK, "scope": "app:read"}
    path = f"/_auth/oauth/authorize?{urllib.parse.urlencode({**query, 'resource': AUDIENCE})}"
    back = send_all(server, [Request("GET", path, cookie)], 1)[0].expect(302, 303).header("Location")
    code = urllib.parse.parse_qs(urllib.parse.urlsplit(back).query)["code"][0]
    of_app = _grant(server, grant_type="authorization_code", code=code, redirect_uri=CALLBACK)
    exchanged = _grant(
        server,
        grant_type="urn:ietf:params:oauth:grant-type:token-exchange",
        subject_token=of_app,
        subject_token_type="urn:ietf:params:oauth:token-type:access_token",
        audience=AUDIENCE,
    )
    named = {"an API token": of_app, "an exchanged token": exchanged}
    personal = doorward.create_token(server, cookie)[1]
    return personal, {name: {"Authorization": f"Bearer {token}"} for name, token in named.items()}


def _grant(server: Server, **form: str) -> str:
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    request = Request("POST", "/_auth/oauth/token", headers, urllib.parse.urlencode({**CLIENT, **form}))
    return str(send_all(server, [request], 1)[0].json()["access_token"])
