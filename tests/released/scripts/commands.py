"""Runs a JSON list of command lines, and prints what each printed. One process saves time."""

import contextlib
import io
import json
import runpy
import sys

printed = []
for arguments in json.load(sys.stdin):
    sys.argv[1:] = arguments
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            runpy.run_module("tallywire", run_name="__main__")
        except SystemExit as end:
            if end.code:
                sys.exit(f"{arguments} ended with {end.code}")
    printed.append(output.getvalue())
print(json.dumps(printed))
