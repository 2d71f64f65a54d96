"""Each latent variable is inherited, local or new."""

from collections.abc import Collection

from flagtorch.errors import FlagtorchError, listing
from flagtorch.models.interface import Binding


class NoRole(FlagtorchError):
    """Latent variables that are neither inherited, local nor new."""

    def __init__(self, message: str, names: Collection[str] = ()) -> None:
        super().__init__(message)
        self.names = names


def check_roles(latent: Collection[str], binding: Binding) -> None:
    """Each latent variable must have exactly one role."""
    inherited, local, new = binding.inherited, binding.local, binding.new
    for option, names in (("local", local), ("new", new)):
        if unknown := [name for name in names if name not in latent]:
            raise FlagtorchError(
                f"{option} names {listing(unknown)}, but the model's latent variables are "
                f"{listing(latent)}. Check the spelling."
            )
        if held := [name for name in names if name in (inherited or ())]:
            raise FlagtorchError(
                f"{listing(held)} is in the reservoir and also {option}. Drop it from {option}, "
                "or from the reservoir with Reservoir.select."
            )
    if both := set(local) & set(new):
        raise FlagtorchError(f"{listing(sorted(both))} is both local and new. Choose one.")
    if inherited is None:
        if set(latent) <= set(local):
            raise FlagtorchError("The model has no shared variable. Leave one out of local.")
        return
    if stray := [name for name in latent if name not in (*inherited, *local, *new)]:
        raise NoRole(
            f"The model's latent {listing(stray)} is not in the reservoir, which holds "
            f"{listing(inherited)}. List it in local (this holder's own) or in new (shared from "
            "now on), or rename the reservoir's variable.",
            stray,
        )
    if not set(latent) & set(inherited):
        raise FlagtorchError(
            f"The model uses none of the reservoir's variables, {listing(inherited)}. Rename them."
        )
