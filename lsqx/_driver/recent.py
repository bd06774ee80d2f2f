"""What is remembered of the latest kinds of call."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Note = TypeVar("Note")
_MOST_KINDS = 64


class Recent(threading.local, Generic[Note]):
    """Each thread has its own notes, so that its calls do not depend on the timing of another's."""

    def __init__(self) -> None:
        self.notes: dict[Hashable, Note] = {}  # the latest last

    def get(self, kind: Hashable, make: Callable[[], Note]) -> Note:
        notes = self.notes
        note = notes.pop(kind, None)
        notes[kind] = note = make() if note is None else note
        if len(notes) > _MOST_KINDS:
            del notes[next(iter(notes))]
        return note
