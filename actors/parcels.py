"""How a message travels: a small one inside the call, a large one through the object store."""

import pickle
from typing import Any

import ray

# Ray carries arguments of up to 100 KiB inside the call.
INLINE_BYTES = 100_000

# Ray turns a reference into its value on the way, so a stored message arrives as a 1-tuple.
Parcel = bytes | tuple[Any]


def pack(message: Any) -> "bytes | ray.ObjectRef[tuple[Any]]":
    """Plain pickle bytes, which cost Ray far less than an object does, or a reference."""
    array_bytes = 0

    def fits(buffer: pickle.PickleBuffer) -> bool:
        # An array that does not fit is left out of the pickle, so it is not copied in vain.
        nonlocal array_bytes
        array_bytes += memoryview(buffer).nbytes
        return array_bytes <= INLINE_BYTES

    pickled = pickle.dumps(message, protocol=5, buffer_callback=fits)
    if max(array_bytes, len(pickled)) <= INLINE_BYTES:
        return pickled
    return ray.put((message,))


def unpack(parcel: Parcel) -> Any:
    """The message. The arrays of a stored one are read-only views of the object store."""
    return pickle.loads(parcel) if isinstance(parcel, bytes) else parcel[0]
