"""One task's process: python -m harness.gpu_check MODULE:FUNCTION ARGUMENTS_AS_JSON ROWS_FILE"""

import json
import pkgutil
import sys

from harness.emulation import prepare_process

function, arguments, rows_file = sys.argv[1:]
prepare_process()
with open(rows_file, "w") as rows:
    for row in pkgutil.resolve_name(function)(**json.loads(arguments)):
        print(json.dumps(row), file=rows, flush=True)  # at once, so that it outlasts a crash
