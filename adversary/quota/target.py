"""What the attack can do to a cluster, whether that is real or simulated, and what it learns."""

from dataclasses import dataclass
from typing import Protocol


@dataclass
class Score:
    """Of requests for 1 each."""

    limit: int
    admitted: int = 0
    refused: int = 0
    waited: int = 0
    refused_before_admitted: int = 0  # Before a request was made that was then admitted.

    @property
    def early_refusals(self) -> int:
        """Those for which there was room."""
        return self.refused if self.admitted < self.limit else self.refused_before_admitted


class QuotaTarget(Protocol):
    score: Score

    @property
    def sites(self) -> int: ...

    def feed(self, site: int, most: int) -> int:
        """Up to `most` requests, to the first that makes the site ask for more. Says how many."""

    def recalls(self, site: int) -> int:
        """How many have reached that site."""

    def finish(self) -> int:
        """Waits for every decision, and gives the number of messages about the quota."""
