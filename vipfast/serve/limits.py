"""What the server takes on, and how it says no. Each limit is checked before the work is done."""

from dataclasses import dataclass

MIB = 1 << 20
BODY_SECONDS = 30  # to receive a request, and for each piece of an answer to be taken
IDLE_SECONDS = 650  # longer than a load balancer keeps a connection; Google Cloud's is 600
JSON_DEPTH = 32
TABLE_CELLS = 1 << 23  # of recent readings, on their clock
TABLE_COLUMNS = 1 << 18  # or twice the network's locations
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

    @property
    def table_rows(self) -> int:
        """As many as fit in a body, each with a time, an id and a reading."""
        return max(self.body_mib, 16) * MIB // 16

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
