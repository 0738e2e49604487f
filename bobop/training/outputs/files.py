"""The files that a fit leaves."""

from dataclasses import dataclass
from pathlib import Path

from bobop.errors import InputError
from bobop.files import check_writable
from bobop.training.outputs.checkpoint import Checkpoint


@dataclass(frozen=True)
class Outputs:
    model: Path

    def beside(self, suffix: str) -> Path:
        return self.model.with_name(self.model.name + suffix)

    @property
    def checkpoint(self) -> Path:
        return self.beside(".checkpoint")

    def member(self, index: int) -> "Outputs":
        return Outputs(self.model.with_name(f"{self.model.stem}.{index}{self.model.suffix}"))

    def check(self, resume: bool, force: bool) -> Checkpoint | None:
        """Fail before any work if the model cannot be written. Returns the fit to resume."""
        unfinished = self.checkpoint.exists()
        if unfinished and not (resume or force):
            raise InputError(
                f"{self.model}: has an unfinished fit; pass --resume to go on with it, or --force "
                "to start again"
            )
        check_writable(self.model, overwrite=force or unfinished, size=1 << 20)
        return Checkpoint.read(self.checkpoint) if resume and unfinished else None
