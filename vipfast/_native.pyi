from typing import Any

from vipfast.runtime.baked import Config

def instruction_sets() -> list[str]: ...

class Engine:
    def __init__(
        self, config: Config, arrays: dict[str, Any], isa: str, threads: int, /
    ) -> None: ...
    def run(self, values: Any, last: Any) -> Any: ...
