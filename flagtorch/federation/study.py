"""A study's folder. Its stage files alone say who has counted, so a crash cannot confuse that."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from flagtorch import files
from flagtorch.errors import FlagtorchError, listing, require_count, require_positive
from flagtorch.federation import folders
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.report import Report

_STAGE = re.compile(r"(\d+)-(.+)\.safetensors")


@dataclass(frozen=True)
class Settings:
    model_digest: str
    address: str
    secure: bool = True
    order: str = "listed"
    num_draws: int | None = None
    seed: int | None = None
    timeout: float = 3600.0
    most_bytes: int = 2**30  # of a reply
    pause_on_unreliable: bool = True
    holders: dict[str, str | None] = field(default_factory=dict)  # name: public key
    withdrawn: list[str] = field(default_factory=list)
    accepted: list[str] = field(default_factory=list)  # fingerprints of unreliable stages
    parallel: bool = False
    rounds: int = 1  # of a parallel study
    function: str = "model"  # in a parallel study's copy of the model's file

    def __post_init__(self) -> None:
        folders.check_address(self.address, self.secure)
        require_positive("timeout", self.timeout)
        if self.order not in ("listed", "arrival"):
            raise FlagtorchError(f"order must be 'listed' or 'arrival', not {self.order!r}.")
        if self.rounds not in ((1, 2) if self.parallel else (1,)):
            raise FlagtorchError(
                f"rounds must be 1, or 2 in a parallel study, not {self.rounds!r}."
            )
        for name, value, least in (("num_draws", self.num_draws, 2), ("seed", self.seed, 0)):
            if value is not None:
                require_count(name, value, least)
        for name in self.holders:
            folders.check_name(name)


class Study:
    """A relay. A `ParallelStudy` keeps its results in another way."""

    parallel = False

    def __new__(cls, folder: Path) -> Any:
        """The folder says which kind it is."""
        if not cls.exists(folder):
            raise FlagtorchError(
                f"{folder} is not a study. Create one with 'flagtorch study init'."
            )
        if folders.read_settings(folder / "study.json", Settings).parallel:
            return object.__new__(import_module("flagtorch.federation.parallel").ParallelStudy)
        return object.__new__(cls)

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()

    @staticmethod
    def exists(folder: Path) -> bool:
        return (folder / "study.json").is_file()

    @classmethod
    def create(cls, folder: Path, settings: Settings, prior: Reservoir | None = None) -> Self:
        from flagtorch.federation import credentials, signing

        folders.require_new(folder)
        files.make_folder(folder / ("parts" if settings.parallel else "stages"))
        signing.write_keys(folder)
        if settings.secure:
            credentials.write_certificates(folder, folders.split_address(settings.address)[0])
        if prior is not None:
            prior.save(folder / "start.safetensors")
        folders.write_settings(folder / "study.json", asdict(settings))
        return cls(folder)

    @property
    def settings(self) -> Settings:
        return folders.read_settings(self.folder / "study.json", Settings)

    def _change(self, **changes: Any) -> None:
        folders.write_settings(
            self.folder / "study.json", asdict(replace(self.settings, **changes))
        )

    def record(self, event: str, holder: str | None = None, **details: Any) -> None:
        """Append to the audit trail."""
        folders.append_line(self.folder / "events.jsonl", event=event, holder=holder, **details)

    def events(self) -> list[dict[str, Any]]:
        return folders.read_lines(self.folder / "events.jsonl")

    def migrate(self) -> str:
        """Give a study of release 0.1.0 its key. Returns what to tell the operator, if anything."""
        from flagtorch.federation import signing

        if (self.folder / signing.PUBLIC).exists():
            return ""
        self._change()  # which release 0.1.0 then refuses, since it would not sign
        signing.write_keys(self.folder)
        self.record("migrated")
        return (
            f"The study now signs its requests. Send {self.folder / signing.PUBLIC} to each "
            "holder, who upgrades flagtorch and runs 'flagtorch holder trust DIR study.pub'. An "
            "upgraded holder without it takes the key from this coordinator's port. One that has "
            "not upgraded goes on as before, and checks no signature."
        )

    def _files(self) -> list[tuple[str, Path]]:
        found = [
            (m, p) for p in (self.folder / "stages").iterdir() if (m := _STAGE.fullmatch(p.name))
        ]
        found.sort(key=lambda entry: int(entry[0][1]))
        if [int(match[1]) for match, _ in found] != list(range(1, len(found) + 1)):
            raise FlagtorchError(
                f"The files in {self.folder / 'stages'} are not numbered 1, 2, 3, ... Restore the "
                "missing one, or delete those after the gap to replay them."
            )
        return [(match[2], path) for match, path in found]

    def stages(self) -> dict[str, Path]:
        """Each counted holder's file, in order, up to the first holder who has withdrawn."""
        counted, withdrawn = {}, self.settings.withdrawn
        for holder, path in self._files():
            if holder in withdrawn:
                break
            counted[holder] = path
        return counted

    def pending(self) -> list[str]:
        settings, counted = self.settings, self.stages()
        return [name for name in settings.holders if name not in (*counted, *settings.withdrawn)]

    def unfinished(self) -> list[str]:
        """Who has still to be asked for something."""
        return self.pending()

    def _reservoir(self, back: int) -> Reservoir | None:
        paths = [*self.folder.glob("start.safetensors"), *self.stages().values()]
        return Reservoir.load(paths[-back]) if len(paths) >= back else None

    def latest(self) -> Reservoir | None:
        return self._reservoir(1)

    def before_last(self) -> Reservoir | None:
        return self._reservoir(2)

    def result(self) -> Reservoir:
        if (latest := self.latest()) is None:
            raise FlagtorchError(f"{self.folder} has no stage yet. Start 'flagtorch study run'.")
        return latest

    def commit(self, holder: str, content: bytes) -> None:
        """The one step that makes a holder count. It is atomic and durable."""
        if holder not in self.pending():
            raise FlagtorchError(f"The holder {holder!r} is not waiting to be counted.")
        name = f"{len(self.stages()) + 1:03d}-{holder}.safetensors"
        files.write_bytes(self.folder / "stages" / name, content)

    def pause(self, latest: Reservoir | None) -> Report | None:
        """The last stage, if it is unreliable for reasons of its own and was not accepted."""
        settings = self.settings
        if (
            latest is None
            or not latest.report
            or not settings.pause_on_unreliable
            or not self.stages()
        ):
            return None
        report = latest.report
        inherited = any(stage.verdict == "unreliable" for stage in latest.history[-2:-1])
        if report.verdict != "unreliable" or (inherited and report.own_verdict != "unreliable"):
            return None
        return None if latest.fingerprint() in settings.accepted else report

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Sole use of the stages. Finishes a withdrawal or a write that was cut off."""
        with folders.lock(self.folder, "The study is running. Stop 'flagtorch study run' first."):
            self._tidy()
            yield

    def _tidy(self) -> None:
        dropped = [path for _, path in self._files()[len(self.stages()) :]]
        for path in (*reversed(dropped), *self.folder.glob("stages/.*.partial")):
            path.unlink()
        files.sync_folder(self.folder / "stages")

    def add(self, holder: str, key: str | None) -> None:
        settings = self.settings
        folders.check_name(holder)
        if holder.casefold() in map(str.casefold, settings.holders):
            raise FlagtorchError(f"The study has a holder {holder!r} already. Use another name.")
        if settings.secure and key is None:
            raise FlagtorchError("A study with TLS needs each holder's public key: pass --key.")
        if key is not None and key in settings.holders.values():
            raise FlagtorchError(
                "Another holder has this key, and would count twice. Use a new one."
            )
        self._change(holders={**settings.holders, holder: key})
        self.record("added", holder)

    def withdraw(self, holder: str) -> None:
        """Delete the holder's stage and all that built on it, whose holders are pending again."""
        with self.locked():
            settings = self.settings
            if holder not in settings.holders:
                raise FlagtorchError(
                    f"No holder {holder!r}; there are {listing(settings.holders)}."
                )
            self._change(withdrawn=sorted({*settings.withdrawn, holder}))
            self.record("withdrawn", holder)
            self._tidy()

    def accept(self) -> None:
        with self.locked():
            latest = self.result()
            if (report := self.pause(latest)) is None:
                raise FlagtorchError("The study is not paused, so there is nothing to accept.")
            self._change(accepted=[*self.settings.accepted, latest.fingerprint()])
            self.record("accepted", report.holder)

    def notes(self) -> tuple[str, ...]:
        """Who is not in the result."""
        groups = {"Not yet counted": self.pending(), "Withdrawn": self.settings.withdrawn}
        return tuple(f"{title}: {', '.join(names)}." for title, names in groups.items() if names)
