"""The flags that several benchmarks share."""

import argparse


def table_parser(description: str | None) -> argparse.ArgumentParser:
    """For a benchmark that gives one of the docs' tables."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--record", action="store_true", help="keep its figures for `make docs`")
    return parser


def whole_numbers(text: str) -> list[int]:
    return [int(item) for item in text.split(",")]
