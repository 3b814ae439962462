"""Turns rounds into a Markdown table, and judges each case against its goal."""

import os
import platform
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .case import Case
from .load import Round, Sample


@dataclass(frozen=True)
class Row:
    case: Case
    samples: Sequence[Sample]
    ratios: Sequence[float]
    """CPU a request over the baseline's in the same round. Figures from different rounds are not comparable."""

    @classmethod
    def of(cls, case: Case, baseline: Case, rounds: Sequence[Round]) -> "Row":
        return cls(case, [r[case] for r in rounds], [r[case].cpu_us / r[baseline].cpu_us for r in rounds])

    @property
    def ratio(self) -> float:
        return median(self.ratios)

    @property
    def resident_mib(self) -> float:
        return max(sample.resident_mib for sample in self.samples)

    def misses(self) -> list[str]:
        goal, misses = self.case.goal, []
        if goal and self.ratio > goal.cpu_ratio:
            misses.append(f"{self.case.name}: {self.ratio:.2f} times the baseline's CPU is over {goal.cpu_ratio}")
        if goal and self.resident_mib > goal.resident_mib:
            misses.append(f"{self.case.name}: {self.resident_mib:.1f} MiB is over {goal.resident_mib}")
        return misses

    def cells(self) -> list[str]:
        return [
            self.case.name,
            f"{median(sample.cpu_us for sample in self.samples):.1f}",
            f"{self.ratio:.2f}",
            f"{min(self.ratios):.2f} to {max(self.ratios):.2f}",
            f"{median(sample.p99_ms for sample in self.samples):.2f}",
            f"{median(sample.per_second for sample in self.samples):,.0f}",
            f"{self.resident_mib:.1f}",
        ]


def table(rows: Sequence[Row]) -> str:
    titles = ["Case", "CPU a request (µs)", "Ratio", "Ratio's range", "p99 (ms)", "Requests a second", "Memory (MiB)"]
    lines = [titles, ["---", *["---:"] * (len(titles) - 1)], *(row.cells() for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def machine() -> str:
    facts = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    model = next((value.strip() for name, _, value in facts if name.strip() == "model name"), platform.machine())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{model}, {len(os.sched_getaffinity(0))} cores, {memory:.0f} GiB, Linux {platform.release()}"
