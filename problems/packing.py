"""Files that may be gzipped."""

import gzip
import io
import zlib

from partita.problems.errors import InputError

MAX_UNPACKED_BYTES = 2**30


def unpacked(saved: bytes, where: str | None = None) -> bytes:
    if not saved.startswith(b"\x1f\x8b"):
        return saved
    content = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(saved)) as file:
            while chunk := file.read(2**20):
                content.write(chunk)
                if content.tell() > MAX_UNPACKED_BYTES:
                    message = "this unpacks to more than 1 GiB; send large arrays as .npz"
                    raise InputError("too_large", message, where)
    except (OSError, EOFError, zlib.error) as fault:
        raise InputError("invalid_file", f"the gzip data is damaged: {fault}", where) from None
    return content.getvalue()
