"""The key for PyTensor's disk cache of our Ops, which cannot tell that their code has changed."""

import hashlib
import uuid
from importlib.resources import files

from .._kernels.runtime.cache import _sources

# All of the package counts, since compiled code may call into any of it. The files are read on
# import, so that they are those of the running code.
_PACKAGE = __package__.partition(".")[0]
_SOURCES = _sources(files(_PACKAGE))
# Without sources, no other process's code can be known to be the same.
_FINGERPRINT = hashlib.sha256(b"\0".join(_SOURCES)).hexdigest() if _SOURCES else uuid.uuid4().hex
_KEY_BYTES = 16


def cache_key(what: str) -> int:
    """A number that changes with `what` and with any of our sources."""
    digest = hashlib.sha256(f"{_FINGERPRINT} {what}".encode()).digest()
    return int.from_bytes(digest[:_KEY_BYTES])
