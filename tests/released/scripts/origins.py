"""Prints the file that each of the named packages is imported from."""

import importlib
import json
import sys

print(json.dumps({name: importlib.import_module(name).__file__ for name in sys.argv[1:]}))
