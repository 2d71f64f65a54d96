"""A holder's folder, and its answer to a request."""

import hashlib
import json
import logging
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from flagtorch import files
from flagtorch.errors import FlagtorchError, require_count, require_share
from flagtorch.exclusion import exclusive
from flagtorch.federation import folders
from flagtorch.federation.protocol import Reply, Request
from flagtorch.federation.register import Register
from flagtorch.model_file import ModelFile, load_model, source_digest, split_reference
from flagtorch.reservoir import Reservoir

log = logging.getLogger("flagtorch.holder")
MOST_REQUESTS = 5  # two rounds, or a relay that is replayed a few times


@dataclass(frozen=True)
class HolderSettings:
    name: str
    address: str
    secure: bool
    function: str
    model_digest: str
    data: str
    declarations: dict[str, Any]  # local, columns and categories, beyond the model file's own
    reading: dict[str, Any]  # options of read_data
    device: str | None = None
    most_requests: int = MOST_REQUESTS  # stages that it runs for one study
    most_exposed: float | None = None  # the share of its rows above which it sends nothing

    def __post_init__(self) -> None:
        if self.most_exposed is not None:
            require_share("most_exposed", self.most_exposed)
        require_count("most_requests", self.most_requests, least=0)
        folders.check_name(self.name)
        folders.check_address(self.address, self.secure)


class Holder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.settings = self._read_settings()

    def _read_settings(self) -> HolderSettings:
        return folders.read_settings(self.folder / "holder.json", HolderSettings)

    @classmethod
    def create(
        cls,
        folder: Path,
        name: str,
        model: str,
        data: Path,
        address: str,
        certificate: Path | None,
        declarations: dict[str, Any] | None = None,
        reading: dict[str, Any] | None = None,
        device: str | None = None,
        most_requests: int = MOST_REQUESTS,
        most_exposed: float | None = None,
    ) -> "Holder":
        """Approve `model` by copying it. Without a `certificate`, connections are plain."""
        from flagtorch.federation import credentials

        path, function = split_reference(model)
        source = files.read_bytes(path)
        settings = HolderSettings(
            name=name,
            address=address,
            secure=certificate is not None,
            function=function,
            model_digest=source_digest(source, function),
            data=str(data.resolve()),
            declarations=declarations or {},
            reading=reading or {},
            device=device,
            most_requests=most_requests,
            most_exposed=most_exposed,
        )
        folders.require_new(folder)
        load_model(model, source).overridden(**settings.declarations).read(data, **settings.reading)
        trusted = files.read_bytes(certificate) if certificate else None
        if trusted is not None:
            credentials.check_certificate(trusted, certificate)
        files.make_folder(folder, 0o700)
        files.write_bytes(folder / "model.py", source)
        if trusted is not None:
            files.write_bytes(folder / "ca.pem", trusted)
            credentials.write_node_key(folder / "key")
        values = asdict(settings)
        if most_exposed is None:
            del values["most_exposed"]  # so that earlier releases can read the folder too
        folders.write_settings(folder / "holder.json", values)
        return cls(folder)

    def approved_model(self) -> ModelFile:
        """The bytes that are checked are the bytes that run."""
        settings, path = self.settings, self.folder / "model.py"
        source = files.read_bytes(path)
        if source_digest(source, settings.function) != settings.model_digest:
            raise FlagtorchError(
                f"{path} has changed since it was approved. Run 'holder init' again."
            )
        return load_model(f"{path}:{settings.function}", source).overridden(**settings.declarations)

    def trust(self, content: bytes, source: object) -> str:
        """Keep the study's public key, and answer only what is signed with it. Returns its id."""
        from flagtorch.federation import signing

        key = signing.public_key(content, source)
        files.write_bytes(self.folder / signing.PUBLIC, signing.as_text(key))
        return signing.study_id(key)

    def answer(self, request: Request) -> Reply:
        """Whatever goes wrong is told in full here, and by a bare code to the coordinator.

        `serve` passes on no request until the holder has the study's key.
        """
        from flagtorch.federation import signing

        settings, step, register, work = self.settings, "signature", None, ""
        try:
            if (path := self.folder / signing.PUBLIC).exists():
                signing.verify(request, key := signing.public_key(files.read_bytes(path), path))
                step, register = "replay", Register(self.folder, signing.study_id(key))
                register.take(request.ticket)
            step = "name"
            if request.holder != settings.name:
                raise FlagtorchError(
                    f"The request is for {request.holder!r}, not {settings.name!r}."
                )
            step = "model"
            if request.model_digest != settings.model_digest:
                raise FlagtorchError("The study's model is not the one that this holder approved.")
            step = "limit"
            limits = self._read_settings()  # which may be edited while the holder runs
            if register is not None:
                step, guard = "data", [] if limits.most_exposed is None else [limits.most_exposed]
                work = self._digest([register.study, *signing.work_of(request), *guard])
                if content := register.kept(work):
                    log.info("sent the last reply again, since the request is for the same work")
                    return Reply(request.ticket, reservoir=content)
                step = "limit"
                register.require_room(limits.most_requests)
            step = "model"
            model = self.approved_model()
            step = "request"
            prior = (
                Reservoir.from_bytes(request.reservoir, "The request")
                if request.reservoir
                else None
            )
            step = "data"
            data = model.read(settings.data, **settings.reading)
            step = "stage"
            result = self._stage(model, prior, data, request)
            if limits.most_exposed is not None:
                step = "disclosure"
                self._require_unexposed(result, model, prior, data, limits.most_exposed)
            reply = Reply(request.ticket, reservoir=result.to_bytes())
        except Exception as error:
            log.error("%s: %s", type(error).__name__, error)
            reply = Reply(request.ticket, failure=step)
        if register is not None and step in ("stage", "disclosure"):
            register.ran(work, reply.reservoir)
        return reply

    def _digest(self, work: list[object]) -> str:
        """Of that work on today's data, read as they are today."""
        settings = self.settings
        data = hashlib.sha256(files.read_bytes(settings.data)).hexdigest()
        text = json.dumps([*work, data, settings.declarations, settings.reading], default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    def _stage(
        self, model: ModelFile, prior: Reservoir | None, data: Any, request: Request
    ) -> Reservoir:
        settings = self.settings
        options = {"num_draws": request.num_draws, "seed": request.seed, "device": settings.device}
        with exclusive(), warnings.catch_warnings():
            warnings.simplefilter("default")
            result = model.advance(prior, data, holder=settings.name, **options)
        log.info("stage %d done; %s", len(result.history), result.history[-1].verdict_text())
        return result

    def _require_unexposed(
        self, result: Reservoir, model: ModelFile, prior: Reservoir | None, data: Any, most: float
    ) -> None:
        """The search takes no seed from the request, since the coordinator chooses that."""
        found = model.disclosure(result, data, prior=prior, device=self.settings.device)
        log.info("%s", found)
        if not found.within(most):
            raise FlagtorchError(
                f"Nothing was sent, since more than {most:.1%} of the rows are or may be exposed. "
                f"To allow that, raise or remove most_exposed in {self.folder / 'holder.json'}."
            )
