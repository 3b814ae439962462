"""The groups that time administration: a change reaching another replica, and the lists."""

import time
from collections.abc import Iterator
from contextlib import closing
from statistics import median
from urllib.parse import quote

from . import BenchError, doorward, load, nginx
from .case import Case
from .client import Connection, Headers, Request, send
from .doorward import Setup
from .nats import Nats
from .population import Population
from .report import Figure
from .servers import Rig

CHANGES_A_ROUND = 50
PAGES = 20
PAGE_SIZE = 50
WALK_MS = 10_000
ROUTES = 'routes = [{ path = "/staff", upstream = "app", roles = ["staff"] }, { path = "/*", upstream = "app" }]'


def revocation(rig: Rig) -> Iterator[Figure]:
    """From one replica's acknowledgement of a change, to the first refusal from another that is under full load."""
    setup = Setup(nginx.backend(rig).port, Nats.start(rig), ROUTES)
    near, far = setup.start(rig, "near", rig.load_core), setup.start(rig, "far")
    admin, count = doorward.sign_in(near), CHANGES_A_ROUND * rig.rounds
    names = doorward.import_users(near, admin, 4 * count)
    users = list(zip(names, doorward.sign_in_all(near, names), strict=True))

    def revoke(cookie: Headers) -> tuple[Request, Request]:
        token_id, token = doorward.create_token(near, cookie)
        return Request("GET", "/", token), Request.api("DELETE", f"/tokens/{token_id}", admin)

    def edit(name: str, cookie: Headers, change: object) -> tuple[Request, Request]:
        return Request("GET", "/staff", cookie), Request.api("PATCH", f"/users/{name}", admin, change)

    kinds = {
        "A revoked token": [revoke(cookie) for _, cookie in users[0::4]],
        "An ended session": [(Request("GET", "/", c), Request.api("DELETE", "/session", c)) for _, c in users[1::4]],
        "A disabled user": [edit(*user, {"disabled": True}) for user in users[2::4]],
        "A removed role": [edit(*user, {"roles": []}) for user in users[3::4]],
    }
    for kind, trials in kinds.items():
        with (
            closing(Connection(near.port)) as changer,
            closing(Connection(far.port)) as user,
            load.meanwhile(rig, Case("the load", far, "session", admin)) as tally,
        ):
            whole, after, late = zip(*(_time_change(changer, user, *trial) for trial in trials), strict=True)
        note = f"{count} changes, {sum(late)} admitted after the acknowledgement; {tally.per_second:,.0f} requests/s"
        yield Figure(f"{kind} is refused at another replica, p99", load.p99(after), "ms", 20, note)
        yield Figure(f"{kind}: the slowest, from sending the change", max(whole), "ms", 100)


def _time_change(changer: Connection, user: Connection, use: Request, change: Request) -> tuple[float, float, bool]:
    """Milliseconds to the refusal from the change and from its acknowledgement, and whether any use still passed."""
    # The first use of a token is written down, which outdates the cache's entry.
    for _ in range(3):
        user.send(use).expect(200)
    sent = time.perf_counter()
    changer.send(change).expect(200, 204)
    acknowledged, is_late = time.perf_counter(), False
    while user.send(use).expect(200, 401, 403).status == 200:
        is_late = True
        if time.perf_counter() - acknowledged > 10:
            raise BenchError(f"{change.method} {change.path} had not reached the other replica after 10 s")
    refused = time.perf_counter()
    return (refused - sent) * 1e3, (refused - acknowledged) * 1e3, is_late


def lists(rig: Rig, population: Population) -> Iterator[Figure]:
    """The admin's lists and searches on the full store."""
    server = population.setup.start(rig)
    admin, count = doorward.sign_in(server), len(population.cookies)
    someone = send(server, Request.api("GET", "/user", population.cookies[count // 2])).json()["id"]

    def walk(path: str, most: int) -> tuple[list[float], int]:
        """Each page's milliseconds, and how many items they held. A search stops at its first match."""
        times: list[float] = []
        items, after = 0, ""
        while len(times) < most and sum(times) < WALK_MS:
            started = time.perf_counter()
            page = send(server, Request.api("GET", f"{path}&limit={PAGE_SIZE}{after}", admin)).json()
            times.append((time.perf_counter() - started) * 1e3)
            items += sum(len(value) for value in page.values() if isinstance(value, list))
            if not page.get("next") or (items and someone in path):
                break
            after = f"&after={quote(str(page['next']))}"
        if not items and sum(times) < WALK_MS:
            raise BenchError(f"{path} listed nothing")
        return times, items

    for name, path in (("users", "/users?"), ("sessions", "/sessions?all=true"), ("audit records", "/audit?")):
        times, items = walk(path, PAGES)
        note = f"{len(times)} pages, {items} items; the slowest took {max(times):.0f} ms"
        yield Figure(f"A page of {count:,} {name}", median(times), "ms", note=note)
    for name, path in (
        ("One user's sessions", f"/sessions?user={someone}"),
        ("Searching users for the middle one", f"/users?search={someone}"),
        ("Searching the audit trail for that user", f"/audit?user={someone}"),
    ):
        times, items = walk(path, count)
        note = f"pages: {len(times)}, the slowest in {max(times):.0f} ms" + (
            "" if items else "; **gave up, not found**"
        )
        yield Figure(name, sum(times), "ms", note=note)
