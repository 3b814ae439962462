"""Reads and writes Doorward's stored records (format version 1), to fill a store faster than sign-ins can."""

from __future__ import annotations

import asyncio
import hashlib
import os
from collections.abc import AsyncIterator, Awaitable, Iterable
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

# These packages are imported where they are used, so that `--help` works before they are installed.
if TYPE_CHECKING:
    from nats.aio.client import Client

BUCKET, JOURNAL = "KV_doorward", "doorward-audit"
KEYS, AUDIT = "$KV.doorward.", "doorward.doorward.audit"
AUDIT_CONTEXT = "purpose:audit"
WINDOW = 2000
Message = tuple[str, bytes, dict[str, str]]
"""A subject, a payload and headers."""


class Sealer:
    def __init__(self, secret: str) -> None:
        from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        name, key = (HKDF(SHA256(), 32, b"doorward", use).derive(secret.encode()) for use in (b"key id", b"seal"))
        self._head, self._cipher = b"\x01" + name[:4], AESGCMSIV(key)

    def seal(self, context: str, text: str) -> bytes:
        nonce = os.urandom(12)
        return self._head + nonce + self._cipher.encrypt(nonce, text.encode(), b"\x01" + context.encode())

    def open(self, context: str, sealed: bytes) -> str:
        return self._cipher.decrypt(sealed[5:17], sealed[17:], b"\x01" + context.encode()).decode()


def fingerprint(*parts: str) -> str:
    return hashlib.sha256(b"".join(len(part).to_bytes(8) + part.encode() for part in parts)).hexdigest()


@asynccontextmanager
async def connected(port: int) -> AsyncIterator[Client]:
    import nats

    client = await nats.connect(f"nats://127.0.0.1:{port}", pending_size=0)
    try:
        yield client
    finally:
        await client.close()


async def read_all(client: Client, stream: str) -> list[Message]:
    info = await client.jetstream().stream_info(stream, subjects_filter=">")
    found = [await client.jetstream().get_last_msg(stream, subject) for subject in info.state.subjects or {}]
    return [(each.subject or "", each.data or b"", each.headers or {}) for each in found]


async def publish(client: Client, messages: Iterable[Message]) -> None:
    """It waits for every so many to be stored, since the server drops what it cannot queue."""
    earlier: Awaitable[object] | None = None
    for number, (subject, payload, headers) in enumerate(messages):
        if number % WINDOW:
            await client.publish(subject, payload, headers=headers or None)
            continue
        latest = asyncio.ensure_future(client.jetstream().publish(subject, payload, 60, headers=headers or None))
        await asyncio.sleep(0)
        if earlier:
            await earlier
        earlier = latest
    if earlier:
        await earlier
    await client.flush(60)
