"""Requests past the server's limits: each one's route, type, body and refusal."""

SIZE = (16 << 20) - 1024
INFER, JSON, CSV = "/v2/models/{}/infer", "application/json", "text/csv"


def filled(piece, start=b"", end=b"", size=SIZE):
    return lambda: start + piece * (size // len(piece)) + end


OVERSIZED = {
    "long body": (INFER, JSON, filled(b" ", size=17 << 20), "--max-body"),
    "deep lists": (INFER, JSON, filled(b"[" * 500 + b"]" * 500 + b",", b"[", b"0]"), "nested"),
    "deep at the end": ("/forecast", JSON, filled(b'"a",', b"[", b"[" * 99), "nested"),
    "many lists": (INFER, JSON, filled(b"[[]],", b"[", b"0]"), "--max-batch"),
    "many numbers": (INFER, JSON, filled(b"0,", b'{"inputs": [', b"0]}"), "--max-batch"),
    "many objects": ("/forecast", JSON, filled(b"{},", b"[", b"{}]"), "limits are"),
    "a line of commas": ("/forecast", CSV, filled(b","), "limits are"),
    "a shorter line of commas": ("/forecast", CSV, filled(b",", size=4 << 20), "limits are"),
    "rows of commas": ("/forecast", CSV, filled(b"," * 99 + b"\n"), "limits are"),
    "declared spaces": ("/forecast", CSV, filled(b" ", b"sep= \n"), "limits are"),
    "blank lines": ("/forecast", CSV, filled(b"\r", b"time,a"), "limits are"),
}
