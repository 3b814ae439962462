"""The groups that time administration: a change reaching another replica, and the lists."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime
from statistics import median
from urllib.parse import quote

from . import BenchError, doorward, load, nginx
from .case import Case
from .client import Connection, Headers, Request, send
from .doorward import Setup
from .nats import Nats
from .population import Person, Population
from .report import Figure
from .servers import Rig, Server

CHANGES_A_ROUND = 50
PAGES = 20
PAGE_SIZE = 50
SUMMARY_PAUSE = 4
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
        with load.meanwhile(rig, Case("the load", far, "session", admin)):
            figure = time_changes(kind, near, far, trials, 20)
        yield figure


def time_changes(kind: str, near: Server, far: Server, trials: list[tuple[Request, Request]], limit: int) -> Figure:
    """Each trial is a use at `far`, and a change at `near` that ends it."""
    with closing(Connection(near.port)) as changer, closing(Connection(far.port)) as user:
        whole, after, late = zip(*(_time_change(changer, user, *trial) for trial in trials), strict=True)
    note = f"{len(trials)} changes, {sum(late)} admitted after the acknowledgement; "
    note += f"the slowest took {max(whole):.0f} ms from sending the change"
    return Figure(f"{kind}: refused at another replica, p99", load.p99(after), "ms", limit, note)


def _time_change(changer: Connection, user: Connection, use: Request, change: Request) -> tuple[float, float, bool]:
    """Milliseconds to the refusal from the change and from its acknowledgement, and whether any use still passed."""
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
    server, count = population.setup.start(rig), population.count
    admin = doorward.sign_in(server)

    def timed(path: str, wanted: str = "") -> tuple[float, str]:
        """The milliseconds that a page takes, and the next page's cursor. The page must have `wanted`."""
        started = time.perf_counter()
        reply = send(server, Request.api("GET", f"{path}&limit={PAGE_SIZE}", admin))
        elapsed = (time.perf_counter() - started) * 1e3
        if wanted not in reply.expect(200).body.decode():
            raise BenchError(f"{path} did not list {wanted}")
        return elapsed, reply.json().get("next") or ""

    def figure(name: str, times: list[float]) -> Figure:
        return Figure(name, median(times), "ms", 100, f"the slowest of {len(times)} took {max(times):.0f} ms")

    for name, path in (("users", "/users?"), ("sessions", "/sessions?all=true"), ("audit records", "/audit?")):
        pages = [timed(path)]
        while len(pages) < PAGES and pages[-1][1]:
            pages.append(timed(f"{path}&after={quote(pages[-1][1])}"))
        yield figure(f"A page of {count:,} {name}", [elapsed for elapsed, _ in pages])

    # The audit records did not come through a replica, so a search sets off the summaries that are missing.
    timed("/audit?")
    time.sleep(SUMMARY_PAUSE)
    server.wait_until_quiet(600)
    numbers = range(count // PAGES // 2, count, count // PAGES)

    def moment(number: int) -> str:
        return quote(datetime.fromtimestamp((population.since + number) / 1000, UTC).isoformat())

    searches: dict[str, Callable[[Person, int], str]] = {
        "One user's sessions": lambda person, _: f"/sessions?user={person.id}",
        "A user by id": lambda person, _: f"/users?search={person.id}",
        "A user by the start of their name": lambda person, _: f"/users?search={person.login[:5]}",
        "A user by the start of their email": lambda person, _: f"/users?search={person.email[:-6]}",
        "The audit trail by user": lambda person, _: f"/audit?user={person.id}",
        "The audit trail by time": lambda _, number: f"/audit?since={moment(number - 20)}&until={moment(number + 20)}",
    }
    for name, search in searches.items():
        people = [(Person.number(number), number) for number in numbers]
        yield figure(name, [timed(search(person, number), person.id)[0] for person, number in people])
