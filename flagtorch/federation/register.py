"""What a holder remembers of a study: each ticket, each stage that it ran, and its last reply."""

from pathlib import Path

from flagtorch import files
from flagtorch.errors import FlagtorchError
from flagtorch.federation import folders


class Register:
    def __init__(self, folder: Path, study: str) -> None:
        self.folder, self.study = folder, study
        self.path = folder / "requests.jsonl"

    def _values(self, key: str) -> list[str]:
        entries = folders.read_lines(self.path)
        return [
            entry[key] for entry in entries if entry.get("study") == self.study and key in entry
        ]

    def take(self, ticket: str) -> None:
        """It is on disk before any work begins, so a restart does not forget it."""
        if ticket in self._values("ticket"):
            raise FlagtorchError("The request is a replay: its ticket has been seen before.")
        folders.append_line(self.path, study=self.study, ticket=ticket)

    def require_room(self, most: int) -> None:
        if (count := len(self._values("ran"))) >= most:
            raise FlagtorchError(
                f"This holder has run {count} stage(s) for the study, which is its limit. To allow "
                f"more, raise most_requests in {self.folder / 'holder.json'}."
            )

    def _reply(self, work: str) -> Path:
        return self.folder / f"reply-{work}.safetensors"

    def kept(self, work: str) -> bytes:
        """The reply to the same work, if that was the last. To send it again reveals nothing."""
        return files.read_bytes(path) if (path := self._reply(work)).exists() else b""

    def ran(self, work: str, reply: bytes) -> None:
        """A stage that failed counts too, since that tells something of the data."""
        folders.append_line(self.path, study=self.study, ran=work)
        if reply:
            files.write_bytes(self._reply(work), reply)
        for path in set(self.folder.glob("reply-*.safetensors")) - {self._reply(work)}:
            path.unlink()
