"""What the server takes on, and how it says no. Each limit is checked before the work is done."""

from dataclasses import dataclass

MIB = 1 << 20
BODY_SECONDS = 30  # to receive a body, and for each piece of an answer to be taken
TABLE_CELLS = 1 << 23  # of recent readings, on their clock
HEADER_BYTES = 64 << 10


class Refusal(Exception):
    """Becomes an answer of {"error": message}."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


@dataclass(frozen=True)
class Limits:
    """The fields are the flags --max-body, --max-batch, --max-answer and --max-queue."""

    body_mib: int = 16
    batch: int = 64
    answer_mib: int = 128
    queue: int = 256

    @property
    def held_bytes(self) -> int:
        """Of the bodies and answers of all requests in flight."""
        return 2 * (self.body_mib + self.answer_mib) * MIB

    def check_body(self, size: int) -> None:
        if size > self.body_mib * MIB:
            raise Refusal(413, f"the body is over the limit of {self.body_mib} MiB (--max-body)")

    def check_batch(self, windows: int) -> None:
        if windows > self.batch:
            raise Refusal(
                413, f"a batch of {windows} is over the limit of {self.batch} (--max-batch)"
            )

    def check_answer(self, size: int) -> None:
        if size > self.answer_mib * MIB:
            raise Refusal(
                413,
                f"the answer would be about {size / MIB:,.0f} MiB, over the limit of "
                f"{self.answer_mib} MiB (--max-answer); ask for less, or for binary tensors",
            )


class Queue:
    """Counts the requests in flight, from their first byte to their last, and what they hold."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self.requests, self.held_bytes = limits, 0, 0

    def admit(self) -> "Place":
        if self.requests >= self.limits.queue:
            raise Refusal(503, f"the queue is full, with {self.requests} requests (--max-queue)")
        self.requests += 1
        return Place(self)


class Place:
    """One request's share of the queue."""

    def __init__(self, queue: Queue) -> None:
        self.queue, self.held_bytes = queue, 0

    def hold(self, size: int) -> None:
        if self.queue.held_bytes + size > (most := self.queue.limits.held_bytes):
            raise Refusal(
                503, f"the queue is full, with up to {most // MIB} MiB of bodies and answers"
            )
        self.queue.held_bytes += size
        self.held_bytes += size

    def hold_answer(self, size: int) -> None:
        self.queue.limits.check_answer(size)
        self.hold(size)

    def leave(self) -> None:
        self.queue.requests -= 1
        self.queue.held_bytes -= self.held_bytes
