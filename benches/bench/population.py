"""A store with many users, each signed in once, which also leaves an audit record for each."""

import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from . import doorward, nginx, say
from .client import Headers
from .doorward import Setup
from .nats import Nats
from .servers import Rig

BATCH = 10_000
# So that a store which is kept between runs needs no refreshes.
LONG_SESSIONS = 'session = { token_lifetime = "7d", idle = "7d" }'


@dataclass(frozen=True)
class Population:
    setup: Setup
    nats: Nats
    cookies: list[Headers]

    @classmethod
    def make(cls, rig: Rig, count: int, keep: Path | None) -> "Population":
        """Through Doorward's own import and sign-in form, unless an earlier run left it in `keep`."""
        folder = (keep or rig.folder) / f"{count}-sessions"
        saved = folder / "cookies"
        if folder.exists() and not saved.exists():
            # An earlier run was interrupted while filling it.
            shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        nats = Nats.start(rig, folder)
        setup = Setup(nginx.backend(rig).port, nats, LONG_SESSIONS)
        if not saved.exists():
            saved.write_text("\n".join(cookie["Cookie"] for cookie in _fill(rig, setup, count)))
        return cls(setup, nats, [{"Cookie": line} for line in saved.read_text().splitlines()])


def _fill(rig: Rig, setup: Setup, count: int) -> list[Headers]:
    started = time.monotonic()
    with rig.part("fill") as part:
        server = setup.start(part, cores=rig.both_cores)
        names = doorward.import_users(server, doorward.sign_in(server), count)
        say(f"imported {count:,} users after {time.monotonic() - started:.0f} s")
        cookies: list[Headers] = []
        for first in range(0, count, BATCH):
            cookies += doorward.sign_in_all(server, names[first : first + BATCH])
            say(f"signed in {len(cookies):,} after {time.monotonic() - started:.0f} s")
        doorward.settle()
    return cookies
