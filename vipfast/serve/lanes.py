"""Where text is read and written, so that a long one does not hold up the short ones."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")
_QUICK_BYTES = 1 << 16  # take less time than handing them to a thread would save
_LANES = (1 << 17, 1 << 21, float("inf"))  # the most bytes in each


class Lanes:
    """Each has one thread, so that only one text of its size takes working memory at a time."""

    def __init__(self) -> None:
        self.threads = {most: ThreadPoolExecutor(1, "vipfast-text") for most in _LANES}

    async def by_size(self, size: int, work: Callable[[], Result]) -> Result:
        return work() if size < _QUICK_BYTES else await self.aside(size, work)

    async def aside(self, size: int, work: Callable[[], Result]) -> Result:
        thread = next(thread for most, thread in self.threads.items() if size <= most)
        return await asyncio.get_running_loop().run_in_executor(thread, work)
