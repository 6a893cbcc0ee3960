"""A value that goes from worker to worker, and is unpickled only inside the task that uses it.

If Dask itself fails to unpickle a task's input, as for a missing module, that task never ends.
"""

import pickle
from typing import Any

import cloudpickle
from dask.sizeof import sizeof


class Parcel:
    """Holds either its value, or the pickle of it with the buffers of its arrays."""

    def __init__(self, value: Any, pickled: tuple[bytes, list[Any]] | None = None) -> None:
        self._content = value, pickled

    def open(self) -> Any:
        """The value."""
        value, pickled = self._content
        if pickled:
            value = pickle.loads(pickled[0], buffers=pickled[1])
            self._content = value, None
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        value, pickled = self._content
        if pickled:
            return Parcel, (None, (pickled[0], list(map(pickle.PickleBuffer, pickled[1]))))
        buffers: list[Any] = []
        return Parcel, (None, (cloudpickle.dumps(value, 5, buffers.append), buffers))

    def __sizeof__(self) -> int:
        """By this a scheduler judges what moving it costs."""
        value, pickled = self._content
        if pickled:
            return len(pickled[0]) + sum(memoryview(each).nbytes for each in pickled[1])
        return int(sizeof(value))
