"""A real NATS server, and what its monitoring port says of it."""

import os
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from . import tools
from .client import Connection, Request
from .servers import Rig, Server, free_port


@dataclass(frozen=True)
class Nats:
    server: Server
    monitor_port: int

    @classmethod
    def start(cls, rig: Rig, cores: str | None = None) -> "Nats":
        port, monitor_port = free_port(), free_port()
        tools.note_version("NATS", [tools.nats_server(), "--version"])
        options = ["--jetstream", "--store_dir", "nats", "--addr", "127.0.0.1"]
        options += ["--port", str(port), "--http_port", str(monitor_port)]
        # Go otherwise lets the heap grow to twice what is live, which a full store does not leave room for.
        limit = f"GOMEMLIMIT={os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') // 2}"
        command = ["env", limit, str(tools.nats_server()), *options]
        return cls(rig.start("nats", cores or rig.load_core, port, command), monitor_port)

    def traffic(self) -> dict[int, tuple[int, int]]:
        """Each connection's messages and bytes so far, both ways. NATS counts headers and payloads, not subjects."""
        return {
            each["cid"]: (each["in_msgs"] + each["out_msgs"], each["in_bytes"] + each["out_bytes"])
            for each in self._ask("/connz")["connections"]
        }

    def stored_bytes(self) -> dict[str, int]:
        return self._streams("bytes")

    def stored_messages(self) -> dict[str, int]:
        return self._streams("messages")

    def last_sequence(self, stream: str) -> int:
        return self._streams("last_seq")[stream]

    def _streams(self, figure: str) -> dict[str, int]:
        accounts = self._ask("/jsz?streams=true")["account_details"]
        return {each["name"]: each["state"][figure] for account in accounts for each in account["stream_detail"]}

    def _ask(self, path: str) -> dict[str, Any]:
        with closing(Connection(self.monitor_port)) as connection:
            return connection.send(Request("GET", path)).json()
