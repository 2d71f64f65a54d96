"""What `disclosure` returns. It describes a holder's rows, so it has no way to be saved or sent."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from flagtorch.errors import printable

LOWER_BOUND = (
    "This is a lower bound on what a recipient can learn, and no guarantee. Keep it with your data."
)
LISTED_ROWS = 20
UNSURE = "unsure"  # the kind of finding that says that the measurement itself failed


class Finding(NamedTuple):
    kind: str  # docs/privacy.md lists them
    text: str
    remedy: str


@dataclass(frozen=True, eq=False, repr=False)
class Disclosure:
    exposed: Tensor  # a Boolean for each row of the data
    findings: tuple[Finding, ...]

    @property
    def share(self) -> float:
        return float(self.exposed.double().mean())

    def within(self, share: float) -> bool:
        """Whether the measurement worked, and found at most that share of the rows exposed."""
        return self.share <= share and all(finding.kind != UNSURE for finding in self.findings)

    @property
    def rows(self) -> list[int]:
        """The numbers of the exposed rows, counted from 0."""
        return self.exposed.nonzero()[:, 0].tolist()

    def __repr__(self) -> str:
        rows = self.rows
        lines = [
            f"{len(rows):,} of {len(self.exposed):,} rows ({self.share:.1%}) were found exposed."
        ]
        lines += [printable(f"  - {text} {remedy}") for _, text, remedy in self.findings]
        if 0 < len(rows) < len(self.exposed):
            rest = f" and {len(rows) - LISTED_ROWS:,} more" * (len(rows) > LISTED_ROWS)
            lines.append(f"Rows, counted from 0: {', '.join(map(str, rows[:LISTED_ROWS]))}{rest}.")
        return "\n".join([*lines, LOWER_BOUND])
