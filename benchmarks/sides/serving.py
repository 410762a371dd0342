"""A side's half of the exchange: one line of JSON in for each request, and one line out."""

import json
import os
import sys
import traceback
from collections.abc import Callable
from typing import Any

# Taken on import, before a library can print to the pipe or hand it on to its own processes.
_replies = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)


def serve(*functions: Callable[..., Any]) -> None:
    by_name = {function.__name__: function for function in functions}
    for line in sys.stdin:
        name, arguments = json.loads(line)
        try:
            reply = {"value": by_name[name](**arguments)}
        except Exception:
            traceback.print_exc()
            reply = {}
        print(json.dumps(reply), file=_replies, flush=True)
