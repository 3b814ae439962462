"""The benchmark behind `benches/run`: the CPU that a request costs Doorward, beside its peers in the same run."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


class BenchError(Exception):
    """The benchmark could not be set up or run. The message is for the user."""


def say(message: str) -> None:
    """Progress goes to stderr, so that stdout is the report alone."""
    print(message, file=sys.stderr, flush=True)
