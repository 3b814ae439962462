"""A store with many users, each with a session and an audit record. All are copies of one real sign-in's records."""

import asyncio
import base64
import hashlib
import json
import multiprocessing
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import parse_qs, urlencode, urlsplit

from . import BenchError, doorward, nginx, records, say
from .client import Headers, Request, send
from .doorward import Setup
from .nats import Nats
from .records import KEYS, Message, Sealer, fingerprint
from .servers import Rig, Server

PREFIX_DEPTH = 20
SEALER = Sealer(doorward.SECRET)
FILLERS = 2


@dataclass(frozen=True)
class Person:
    subject: str
    login: str
    email: str
    secret: str
    """Their session's cookie."""

    @classmethod
    def number(cls, number: int) -> "Person":
        noise = hashlib.sha256(str(number).encode()).digest()
        name = base64.b32encode(noise[:7]).decode().rstrip("=").lower()
        return cls(str(10**7 + number), name, f"{name}@example.com", base64.urlsafe_b64encode(noise).decode()[:-1])

    @property
    def id(self) -> str:
        return f"company:{self.subject}"

    @property
    def session(self) -> str:
        return hashlib.sha256(self.secret.encode()).hexdigest()

    @property
    def cookie(self) -> Headers:
        return {"Cookie": f"doorward_session={self.secret}"}


@dataclass(frozen=True)
class Template:
    """What one sign-in stored, with `%(name)s` where users differ."""

    provider_url: str
    stored: list[tuple[str, str, dict[str, str]]]
    """Keys, records and headers."""
    event: str
    salt: str
    audit_secret: str

    def fields(self, person: Person) -> dict[str, str]:
        own = {"user": fingerprint("company", self.provider_url, person.subject), "session": person.session}
        return own | {"by_email": fingerprint(person.email), **vars(person)}

    def session(self, person: Person) -> Message:
        key, text, headers = next(each for each in self.stored if each[0].startswith("session."))
        fields = self.fields(person)
        return KEYS + key % fields, SEALER.seal(key % fields, text % fields), headers

    def users(self, numbers: range) -> Iterator[Message]:
        for number in numbers:
            fields = self.fields(person := Person.number(number))
            # A login that starts the email needs no entry of its own.
            prefixes = [
                f"index.user-prefixes.{self._path(text)}.{fields['user']}" for text in (person.email, person.id)
            ]
            copies = [(key % fields, text % fields, headers) for key, text, headers in self.stored]
            for key, text, headers in [*copies, *((key, "null", {}) for key in prefixes)]:
                yield KEYS + key, SEALER.seal(key, text), headers

    def events(self, count: int, since: int) -> Iterator[Message]:
        audit = Sealer(self.audit_secret)
        for number in range(count):
            event = json.dumps({**json.loads(self.event % self.fields(Person.number(number))), "at": since + number})
            yield records.AUDIT, audit.seal(records.AUDIT_CONTEXT, event), {}

    def _path(self, text: str) -> str:
        ends = range(1, min(len(text), PREFIX_DEPTH) + 1)
        return ".".join(fingerprint(self.salt, text[:end])[:3] for end in ends)


@dataclass(frozen=True)
class Population:
    setup: Setup
    nats: Nats
    count: int
    template: Template
    since: int
    """The time of the first user's audit record, in milliseconds. Each other user's is one later."""

    @classmethod
    def make(cls, rig: Rig, count: int) -> "Population":
        provider, nats = f"http://127.0.0.1:{nginx.provider(rig).port}", Nats.start(rig, cores=rig.both_cores)
        setup, started = Setup(nginx.backend(rig).port, nats, _config(provider)), time.monotonic()
        server = setup.start(rig)
        admin, first = doorward.sign_in(server), Person(nginx.SUBJECT, nginx.LOGIN, nginx.EMAIL, _sign_in(server))
        template = asyncio.run(_template(nats, provider, first))
        # Doorward now takes its index of users for complete, so the copies bring their own entries.
        doorward.import_users(server, admin, 200)
        send(server, Request.api("GET", f"/users?search={nginx.LOGIN[:5]}", admin)).expect(200)
        server.stop()
        since = int(time.time() * 1000) - count
        # One filler has all the audit records, since a real trail is in the order of time.
        shares = [*(template.users(range(n, count, FILLERS)) for n in range(FILLERS)), template.events(count, since)]
        fillers = [multiprocessing.get_context("fork").Process(target=_fill, args=(rig, nats, each)) for each in shares]
        for filler in fillers:
            filler.start()
        for filler in fillers:
            filler.join()
        nats.server.wait_until_quiet()
        if (stored := nats.stored_messages()[records.BUCKET]) < count * (len(template.stored) + 2):
            raise BenchError(f"NATS has stored only {stored:,} records")
        nats.server.pin(rig.load_core)
        say(f"stored {count:,} users, sessions and audit records in {time.monotonic() - started:.0f} s")
        return cls(setup, nats, count, template, since)


def _config(provider: str) -> str:
    # The lifetimes are long so that the replica that is measured makes no refreshes: `writes` has those.
    return f"""
        session = {{ token_lifetime = "7d", idle = "7d" }}

        [providers.company]
        kind = "github"
        url = "{provider}"
        client_id = "bench"
        client_secret = "bench"
        user_prefix = "company:"
        admit = {{ everyone = true }}
    """


def _sign_in(server: Server) -> str:
    redirect = send(server, Request("GET", "/_auth/login/company?rd=/")).expect(302, 303)
    query = urlencode({"code": "any", "state": parse_qs(urlsplit(redirect.header("Location")).query)["state"][0]})
    headers = {"Cookie": redirect.header("Set-Cookie").partition(";")[0], "User-Agent": doorward.USER_AGENT}
    cookie = doorward.cookie_of(send(server, Request("GET", f"/_auth/callback?{query}", headers)))
    doorward.settle()
    return cookie["Cookie"].partition("=")[2]


async def _opened(nats: Nats) -> dict[str, tuple[str, dict[str, str]]]:
    async with records.connected(nats.server.port) as client:
        found = await records.read_all(client, records.BUCKET)
    stored = [(subject.removeprefix(KEYS), sealed, headers) for subject, sealed, headers in found if sealed]
    return {key: (SEALER.open(key, sealed), headers) for key, sealed, headers in stored}


async def _template(nats: Nats, provider: str, first: Person) -> Template:
    opened, fields = await _opened(nats), Template(provider, [], "", "", "").fields(first)

    def blank(text: str) -> str:
        text = text.replace("%", "%%")
        for name, value in fields.items():
            text = text.replace(value, f"%({name})s")
        return text

    stored = []
    for key, (text, headers) in opened.items():
        if key.startswith("session."):
            # Their use is then never due to be written down: `writes` has that too.
            record = json.loads(text)
            text = json.dumps({**record, "last_used_at": record["last_used_at"] + 86_400_000}, separators=(",", ":"))
        if blank(key) != key and not key.startswith("index.user-prefixes."):
            stored.append((blank(key), blank(text), {n: v for n, v in headers.items() if "Expected" not in n}))
    secret = json.loads(opened["audit-key.current"][0])
    async with records.connected(nats.server.port) as client:
        event = Sealer(secret).open(records.AUDIT_CONTEXT, (await records.read_all(client, records.JOURNAL))[0][1])
    return Template(provider, stored, blank(event), json.loads(opened["directory.salt"][0]), secret)


def _fill(rig: Rig, nats: Nats, messages: Iterator[Message]) -> None:
    async def fill() -> None:
        async with records.connected(nats.server.port) as client:
            await records.publish(client, messages)

    os.sched_setaffinity(0, {rig.proxy_core, rig.load_core})
    asyncio.run(fill())
