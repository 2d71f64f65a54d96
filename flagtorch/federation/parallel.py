"""A parallel study's folder. A holder counts when its file is in `parts/`, and only then."""

import hashlib
import json
import shutil
import warnings
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from flagtorch import files
from flagtorch.combining.binding import try_model
from flagtorch.combining.steps import cavities, combine
from flagtorch.errors import FlagtorchError, FlagtorchWarning, VerdictWarning
from flagtorch.exclusion import exclusive
from flagtorch.federation.study import Study
from flagtorch.model_file import ModelFile, load_model, source_digest
from flagtorch.reservoir import Reservoir
from flagtorch.reservoir.report import Report

FIRST, CAVITIES, SECOND = "parts", "cavities", "second"


class ParallelStudy(Study):
    parallel = True

    def keep_model(self, source: bytes, example: Path | None) -> None:
        """The coordinator needs the model's prior, and perhaps some rows to set its shapes."""
        files.write_bytes(self.folder / "model.py", source)
        self.revise(None, example)

    def revise(self, rounds: int | None, example: Path | None) -> None:
        if rounds is not None:
            self._change(rounds=rounds)
        if example is None:
            return
        content = files.read_bytes(example)
        for old in self.folder.glob("example.*"):
            old.unlink()
        files.write_bytes(self.folder / f"example{''.join(example.suffixes) or '.csv'}", content)

    def _path(self, kind: str, holder: str) -> Path:
        return self.folder / kind / f"{holder}.safetensors"

    def _held(self, kind: str) -> dict[str, Path]:
        settings = self.settings
        paths = {n: self._path(kind, n) for n in settings.holders if n not in settings.withdrawn}
        return {name: path for name, path in paths.items() if path.exists()}

    def _write(self, kind: str, holder: str, content: bytes) -> None:
        files.make_folder(self.folder / kind)
        files.write_bytes(self._path(kind, holder), content)

    def stages(self) -> dict[str, Path]:
        return self._held(FIRST)

    def second_stages(self) -> dict[str, Path]:
        """None while a withdrawal is unfinished, since those who remain built on that part."""
        return {} if self._withdrawn_files() else self._held(SECOND)

    def pending_second(self) -> list[str]:
        counted, done = self.stages(), self.second_stages()
        wanted = self.settings.rounds > 1 and len(counted) > 1
        return [name for name in counted if wanted and name not in done]

    def unfinished(self) -> list[str]:
        return [*self.pending(), *self.pending_second()]

    def start(self) -> Reservoir | None:
        path = self.folder / "start.safetensors"
        return Reservoir.load(path) if path.exists() else None

    def commit(self, holder: str, content: bytes) -> None:
        if holder not in self.pending():
            raise FlagtorchError(f"The holder {holder!r} is not waiting to be counted.")
        self._write(FIRST, holder, content)

    def commit_second(self, holder: str, content: bytes) -> None:
        if holder not in self.pending_second():
            raise FlagtorchError(f"The holder {holder!r} is not waiting for a second round.")
        self._write(SECOND, holder, content)

    @cached_property
    def _model(self) -> ModelFile:
        settings, path = self.settings, self.folder / "model.py"
        source = files.read_bytes(path)
        if source_digest(source, settings.function) != settings.model_digest:
            raise FlagtorchError(f"{path} is not the model that the holders approved. Restore it.")
        return load_model(f"{path}:{settings.function}", source)

    def prepare(self) -> None:
        """Run the model once while the holders work, since its first run may be slow."""
        with suppress(FlagtorchError):  # any fault is told when the parts are combined
            options = self._options()
            try_model(options["model"], options["data"])

    def _options(self) -> dict[str, Any]:
        settings, spec = self.settings, self._model
        example = next(self.folder.glob("example.*"), None)
        options = {"parent": self.start(), "num_draws": settings.num_draws, "seed": settings.seed}
        return spec.prior_for_parts(spec.read(example) if example else None) | options

    def cavity(self, holder: str) -> Reservoir:
        """Once written it stays, since the holder's second part is divided by it."""
        if not self._path(CAVITIES, holder).exists():
            parts = {name: Reservoir.load(path) for name, path in self.stages().items()}
            with exclusive(), warnings.catch_warnings(action="ignore", category=FlagtorchWarning):
                found = cavities(parts, **self._options())
            for name in found.keys() - self._held(CAVITIES).keys():
                self._write(CAVITIES, name, found[name].to_bytes())
        return Reservoir.load(self._path(CAVITIES, holder))

    def _combined_path(self) -> Path:
        """Named by what goes into it, so that it is never out of date."""
        paths = [*self.stages().values(), *self.second_stages().values()]
        paths += self.folder.glob("example.*")
        digests = [hashlib.sha256(files.read_bytes(path)).hexdigest() for path in paths]
        key = hashlib.sha256(json.dumps(digests).encode()).hexdigest()[:16]
        return self.folder / f"combined-{key}.safetensors"

    def combined(self) -> Reservoir | None:
        """The result, if it has been worked out since the last change."""
        return Reservoir.load(path) if (path := self._combined_path()).exists() else None

    def latest(self) -> Reservoir | None:
        """The combination of what has arrived."""
        if not (first := self.stages()) or (path := self._combined_path()).exists():
            return self.combined() or self.start()
        second = self.second_stages()
        parts = {name: Reservoir.load(own) for name, own in (first | second).items()}
        starts = {name: Reservoir.load(self._path(CAVITIES, name)) for name in second}
        with exclusive(), warnings.catch_warnings(action="ignore", category=VerdictWarning):
            result = combine(parts, cavities=starts, **self._options())
        if path == self._combined_path():  # a running coordinator may have counted another
            result.save(path)
        return result

    def before_last(self) -> Reservoir | None:
        return self.start()

    def pause(self, latest: Reservoir | None) -> Report | None:
        """No holder builds on another's part, so none can spoil the rest."""
        return None

    def _withdrawn_files(self) -> list[Path]:
        paths = (self._path(FIRST, name) for name in self.settings.withdrawn)
        return [path for path in paths if path.exists()]

    def _tidy(self) -> None:
        """A withdrawn part goes last, after all that it entered."""
        withdrawn = self._withdrawn_files()
        for kind in (SECOND, CAVITIES) if withdrawn else ():
            shutil.rmtree(self.folder / kind, ignore_errors=True)
        stale = set(self.folder.glob("combined-*.safetensors")) - {self._combined_path()}
        for path in (*stale, *self.folder.glob("*/.*.partial"), *withdrawn):
            path.unlink()
        files.sync_folder(self.folder)
