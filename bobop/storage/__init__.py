"""The model file, its provenance, and the shipped models. No torch needed."""

from bobop.storage.file import (
    FORMAT_VERSION,
    ModelFile,
    looks_like_model,
    read_members,
    write_committee,
)

__all__ = ["FORMAT_VERSION", "ModelFile", "looks_like_model", "read_members", "write_committee"]
