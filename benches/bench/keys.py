"""Throwaway keys, and the JWTs that they sign."""

import base64
import hashlib
import json
import time
from pathlib import Path

from . import tools
from .servers import Rig

ISSUER = "https://issuer.example"
AUDIENCE = "bench"
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


class Es256:
    """Signs every JWT with one nonce. That gives the key away, but needs no library and takes microseconds.

    It makes no difference to the cost of verifying.
    """

    def __init__(self, rig: Rig) -> None:
        key, self._secret, _ = _p256()
        _, nonce, self._r = _p256()
        self._inverse = pow(nonce, -1, P256_ORDER)
        self._count = 0
        self.public_key = rig.write("es256.pem", _openssl("pkey", "-inform", "DER", "-pubout", stdin=key).decode())

    def bearer(self) -> str:
        """An `Authorization` value that differs from all before it."""
        self._count += 1
        message = _message("ES256", self._count)
        digest = int.from_bytes(hashlib.sha256(message.encode()).digest())
        s = self._inverse * (digest + self._r * self._secret) % P256_ORDER
        return f"Bearer {message}.{_base64url(self._r.to_bytes(32) + s.to_bytes(32))}"


def rs256(rig: Rig) -> tuple[Path, str]:
    """A certificate, and an `Authorization` value that it verifies."""
    certificate, key = _self_signed(rig, "rs256", "rsa:2048")
    message = _message("RS256", 0)
    signature = _openssl("dgst", "-sha256", "-sign", key, stdin=message.encode())
    return certificate, f"Bearer {message}.{_base64url(signature)}"


def public_key(rig: Rig, certificate: Path) -> Path:
    return rig.write("public.pem", _openssl("x509", "-pubkey", "-noout", "-in", certificate).decode())


def tls(rig: Rig) -> tuple[Path, Path]:
    """A certificate for 127.0.0.1, and its key."""
    return _self_signed(rig, "tls", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")


def _self_signed(rig: Rig, name: str, *kind: str) -> tuple[Path, Path]:
    certificate, key = rig.folder / f"{name}.crt", rig.folder / f"{name}.key"
    subject = ["-subj", "/CN=bench", "-addext", "subjectAltName=IP:127.0.0.1"]
    _openssl("req", "-x509", "-nodes", "-newkey", *kind, *subject, "-keyout", key, "-out", certificate)
    return certificate, key


def _p256() -> tuple[bytes, int, int]:
    """A key as SEC 1 DER, its secret number, and its point's x."""
    der = _openssl("ecparam", "-name", "prime256v1", "-genkey", "-noout", "-outform", "DER")
    return der, int.from_bytes(der[7:39]), int.from_bytes(der[-64:-32]) % P256_ORDER


def _message(algorithm: str, number: int) -> str:
    claims = {"iss": ISSUER, "aud": AUDIENCE, "sub": "admin", "preferred_username": "admin", "jti": str(number)}
    claims |= {"email": "admin@example.com"}
    parts = [{"alg": algorithm, "typ": "JWT"}, {**claims, "exp": int(time.time()) + 24 * 3600}]
    return ".".join(_base64url(json.dumps(part, separators=(",", ":")).encode()) for part in parts)


def _base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _openssl(*arguments: str | Path, stdin: bytes = b"") -> bytes:
    return tools.output([tools.debian("openssl", "openssl"), *arguments], stdin)
