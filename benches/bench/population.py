"""A store with many users, each signed in once, which also leaves an audit record for each."""

import shutil
import time
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qs, urlencode, urlsplit

from . import doorward, nginx, say
from .client import Headers, Reply, Request, send_all
from .doorward import Setup
from .nats import Nats
from .servers import Rig, Server, free_port

BATCH = 5000


@dataclass(frozen=True)
class Population:
    setup: Setup
    nats: Nats
    cookies: list[Headers]

    @classmethod
    def make(cls, rig: Rig, count: int, keep: Path | None) -> "Population":
        """By real sign-ins, unless an earlier run left it in `keep`."""
        folder = (keep or rig.folder) / f"{count}-sessions"
        saved, port = folder / "cookies", folder / "provider-port"
        if not saved.exists():
            # An earlier run may have been interrupted while filling it.
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            # Users belong to their provider's address, so a later run needs the same one.
            port.write_text(str(free_port()))
        backend, config = nginx.backend(rig), _config(nginx.provider(rig, int(port.read_text())))
        if not saved.exists():
            with rig.part("fill") as part:
                setup = Setup(backend.port, Nats.start(part, folder, rig.both_cores), config)
                cookies = _fill(setup.start(part, cores=rig.both_cores), count)
            saved.write_text("\n".join(cookie["Cookie"] for cookie in cookies))
        nats = Nats.start(rig, folder)
        cookies = [{"Cookie": line} for line in saved.read_text().splitlines()]
        return cls(Setup(backend.port, nats, config), nats, cookies)


def _config(provider: Server) -> str:
    # A provider's sign-in needs no hash and no count of failures, so it is cheaper than a password's.
    # The lifetimes are long so that a store which is kept between runs needs no refreshes.
    return f"""
        session = {{ token_lifetime = "7d", idle = "7d" }}

        [providers.company]
        kind = "github"
        url = "http://127.0.0.1:{provider.port}"
        client_id = "bench"
        client_secret = "bench"
        user_prefix = "company:"
        admit = {{ everyone = true }}
    """


def _fill(server: Server, count: int) -> list[Headers]:
    started = time.monotonic()
    cookies: list[Headers] = []
    while size := min(BATCH, count - len(cookies)):
        redirects = send_all(server, [Request("GET", "/_auth/login/company?rd=/")] * size)
        cookies += map(doorward.cookie_of, send_all(server, [_callback(each) for each in redirects], 64))
        say(f"signed in {len(cookies):,} users after {time.monotonic() - started:.0f} s")
    server.wait_until_quiet()
    return cookies


def _callback(redirect: Reply) -> Request:
    """What a browser sends when the provider has sent it back."""
    state = parse_qs(urlsplit(redirect.expect(302, 303).header("Location")).query)["state"][0]
    headers = {"Cookie": redirect.header("Set-Cookie").partition(";")[0], "User-Agent": doorward.USER_AGENT}
    return Request("GET", f"/_auth/callback?{urlencode({'code': 'any', 'state': state})}", headers)
