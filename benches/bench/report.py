"""Turns measurements into Markdown tables, and judges each against its target."""

import os
import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from . import load
from .case import Case
from .load import Round
from .servers import Rig


@dataclass(frozen=True)
class Row:
    """A case's medians. Each ratio is to the baseline at the same moment, since the machine's speed drifts."""

    case: Case
    cpu_us: float
    ratios: Sequence[float]
    resident_mib: float

    @classmethod
    def of(cls, case: Case, rounds: Sequence[Round]) -> "Row":
        pairs = [each[case] for each in rounds]
        return cls(
            case,
            median(own.cpu_us for own, _ in pairs),
            [own.cpu_us / base.cpu_us for own, base in pairs],
            max(own.resident_mib for own, _ in pairs),
        )

    @property
    def ratio(self) -> float:
        return median(self.ratios)

    @property
    def is_missed(self) -> bool:
        return not all(is_met for _, _, is_met in self._targets())

    def cells(self) -> list[str]:
        targets, has_baseline = self._targets(), self.case.baseline is not None
        misses = ", ".join(what for what, _, is_met in targets if not is_met)
        return [
            self.case.name,
            f"{self.cpu_us:.1f}",
            f"{self.ratio:.2f} ({min(self.ratios):.2f} to {max(self.ratios):.2f})" if has_baseline else "baseline",
            f"{self.resident_mib:.1f}",
            ", ".join(f"{what} {limit}" for what, limit, _ in targets),
            f"**missed**: {misses}" if misses else "met" if targets else "",
        ]

    def _targets(self) -> list[tuple[str, str, bool]]:
        if not (goal := self.case.goal):
            return []
        targets = [("ratio", f"≤ {goal.cpu_ratio}", self.ratio <= goal.cpu_ratio)]
        if goal.resident_mib:
            targets.append(("memory", f"< {goal.resident_mib} MiB", self.resident_mib < goal.resident_mib))
        return targets


@dataclass(frozen=True)
class Figure:
    """Any measurement other than CPU a request."""

    name: str
    value: float
    unit: str
    limit: float | None = None
    note: str = ""

    @property
    def is_missed(self) -> bool:
        return self.limit is not None and self.value >= self.limit

    def cells(self) -> list[str]:
        digits = 0 if self.value >= 100 else 1 if self.value >= 10 else 2
        verdict = [f"< {self.limit} {self.unit}", "**missed**" if self.is_missed else "met"] if self.limit else ["", ""]
        return [self.name, f"{self.value:,.{digits}f} {self.unit}", *verdict, self.note]


def compare(rig: Rig, cases: Sequence[Case]) -> Iterator[Row | Figure]:
    if cases:
        rounds = load.rounds(rig, cases)
        yield from (Row.of(case, rounds) for case in cases)
        if void := rig.rounds - len(rounds):
            yield Figure(f"Void in the group of {cases[0].name}", void, "rounds")


def tables(results: Sequence[Row | Figure]) -> str:
    rows = [result.cells() for result in results if isinstance(result, Row)]
    figures = [result.cells() for result in results if isinstance(result, Figure)]
    titles = ["Case", "CPU (µs)", "Ratio (range)", "Memory (MiB)", "Target", "Result"]
    both = [
        [titles, ["---", *["---:"] * 3, "---", "---"], *rows],
        [["Measure", "Value", "Target", "Result", "Notes"], ["---", "---:", "---", "---", "---"], *figures],
    ]
    return "\n\n".join("\n".join(f"| {' | '.join(cells)} |" for cells in table) for table in both if table[2:])


def machine() -> str:
    facts = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    model = next((value.strip() for name, _, value in facts if name.strip() == "model name"), platform.machine())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{model}, {len(os.sched_getaffinity(0))} cores, {memory:.0f} GiB, Linux {platform.release()}"
