"""Reading the flags that several benchmarks share."""


def whole_numbers(text: str) -> list[int]:
    return [int(item) for item in text.split(",")]
