"""The requests in flight, from their first byte to their last, and the bytes that they hold."""

import time
from collections.abc import Callable

from vipfast.serve.connections import Connection
from vipfast.serve.limits import MIB, Limits, Refusal

# A full queue gives up a request that waits on its client, after this long or if so many do.
_SILENT_SECONDS, _MANY_WAITING = 2, 16


class Queue:
    def __init__(self, limits: Limits) -> None:
        self.limits, self.held_bytes = limits, 0
        self.places: set[Place] = set()

    def admit(self, connection: Connection) -> "Place":
        if not self.make_room(lambda: len(self.places) < self.limits.queue, connection):
            raise Refusal(503, f"the queue is full, with {len(self.places)} requests (--max-queue)")
        self.places.add(place := Place(self, connection))
        return place

    def make_room(self, has_room: Callable[[], bool], wanted_by: Connection) -> bool:
        """So that stalled clients cannot keep the others out."""
        while not has_room():
            others = (place for place in self.places if place.connection is not wanted_by)
            waiting = [place for place in others if place.connection.waits_on_client]
            if not waiting:
                return False
            slowest = min(waiting, key=lambda place: place.connection.active_at)
            silence = time.monotonic() - slowest.connection.active_at
            if silence < _SILENT_SECONDS and len(waiting) <= _MANY_WAITING:
                return False
            slowest.connection.drop("crowded")
            slowest.leave()
        return True


class Place:
    """One request's share of the queue."""

    def __init__(self, queue: Queue, connection: Connection) -> None:
        self.queue, self.connection, self.held_bytes = queue, connection, 0

    def hold(self, size: int) -> None:
        queue, most = self.queue, self.queue.limits.held_bytes
        is_queued = self in queue.places
        if not (
            is_queued and queue.make_room(lambda: queue.held_bytes + size <= most, self.connection)
        ):
            raise Refusal(
                503, f"the queue is full, with up to {most // MIB} MiB of bodies and answers"
            )
        queue.held_bytes += size
        self.held_bytes += size

    def hold_answer(self, size: int) -> None:
        self.queue.limits.check_answer(size)
        self.hold(size)

    def leave(self) -> None:
        self.queue.places.discard(self)
        self.queue.held_bytes -= self.held_bytes
        self.held_bytes = 0
