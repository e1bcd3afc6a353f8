"""How a contestant in Python hands its figures and its answer to `bench.processes`.

It imports no engine, so that a peer's process holds only that peer.
"""

import json
import resource
import sys
from collections.abc import Iterable


def report(seconds: float, size: int | None = None) -> None:
    """Print the time and the peak memory so far. Call it before the rows are written."""
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": seconds, "megabytes": megabytes, "size": size}), flush=True)


def print_rows(rows: Iterable[Iterable[object]]) -> None:
    sys.stdout.writelines("\t".join(map(str, row)) + "\n" for row in rows)
