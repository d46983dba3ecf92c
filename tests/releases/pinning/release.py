"""The release that is being pinned, and how the script gives up."""

import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

RELEASES = Path(__file__).resolve().parents[1]
# The longest wait is for a timer of a minute, which no setting shortens.
PATIENCE = 90


@dataclass(frozen=True)
class Release:
    binary: Path
    commit: str
    scratch: Path

    def source(self, path: str) -> str:
        """A file of the repository, as it was released."""
        return subprocess.check_output(["git", "show", f"{self.commit}:{path}"], cwd=RELEASES, text=True)


def require(holds: bool, what: str) -> None:
    if not holds:
        raise SystemExit(f"cannot pin the release: {what}")


def wait_until(holds: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        require(time.monotonic() < deadline, f"never held: {what}")
        time.sleep(0.05)
