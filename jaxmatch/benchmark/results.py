"""A run's figures, their JSON file, and their table."""

import json
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

from jaxmatch.io.atomic import write_atomically
from jaxmatch.study.tables import Table, significant

_FORMAT = "jaxmatch benchmark"


class Row(NamedTuple):
    """One case. A figure is None where it does not apply, and all are if memory ran out."""

    case: str
    scenarios: int
    compliance: float | None = None
    first_call_seconds: float | None = None
    host_seconds: float | None = None
    device_seconds: float | None = None
    flops: float | None = None
    memory_bytes: int | None = None
    remark: str = ""

    @property
    def per_second(self) -> float | None:
        """Scenarios a second, by the faster of the two calls."""
        seconds = min(filter(None, (self.host_seconds, self.device_seconds)), default=None)
        return seconds and self.scenarios / seconds


class Results(NamedTuple):
    """A run, as far as it got."""

    workload: int
    quick: bool
    hardware: str
    versions: dict
    matmul_flops_per_second: float
    rows: list
    peak_memory_bytes: int | None = None
    complete: bool = False

    def write(self, path: Path) -> None:
        content = {"format": _FORMAT, **self._asdict(), "rows": [r._asdict() for r in self.rows]}
        write_atomically(path, json.dumps(content, indent=1).encode())

    def table(self) -> Table:
        rows = []
        for row in self.rows:
            rate = row.per_second
            share = row.flops and rate * row.flops / row.scenarios / self.matmul_flops_per_second
            times = (s and significant(1e3 * s, 3) for s in (row.host_seconds, row.device_seconds))
            memory = row.memory_bytes and row.memory_bytes / 1e6
            figures = row.first_call_seconds, *times, rate, share, memory, row.compliance
            rows.append([row.case, row.scenarios, *figures])
        columns = {"case": "", "batch": "d", "first\ns": ".1f", "host\nms": "g"}
        columns |= {"device\nms": "g", "per\nsecond": ".0f", "of\npeak": ".0%"}
        columns |= {"MB": ".0f", "comply": ".2%"}
        note = (
            "Batch is the scenarios in one call. The first call compiles. Host is from NumPy to "
            "NumPy; device is under jit, with the data on the device, and MB is that program's "
            "memory. The rate and the share are of the faster one. The float32 matmul peak is "
            f"{self.matmul_flops_per_second / 1e9:,.0f} GFLOP/s."
        )
        remarks = [f"{row.case}: {row.remark}." for row in self.rows if row.remark]
        return Table(self.describe().capitalize(), columns, rows, "\n".join([note, *remarks]))

    def describe(self) -> str:
        """Which kind of run it was."""
        kind = f"{'quick' if self.quick else 'full'} run of workload {self.workload}"
        return kind if self.complete else f"unfinished {kind}"


def read_results(path: Path) -> Results:
    """A file that `Results.write` wrote, or a ValueError that says why it is not one."""
    try:
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(f'it lacks "format": "{_FORMAT}"')
        results = _checked(Results, content)
        rows = [_checked(Row, row) for row in results.rows]
        names = [row.case for row in rows]
        if len(set(names)) < len(names) or not all(re.fullmatch(r"[\w-]{1,40}", n) for n in names):
            raise ValueError("its cases need distinct names of letters, digits and dashes")
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a run of jaxmatch benchmark: {error}") from None
    return results._replace(rows=rows)


def _checked(record: Any, content: Any) -> Any:
    """The named tuple from a JSON object whose fields have the annotated types."""
    if not isinstance(content, dict):
        raise ValueError("a row is not an object")
    for name, kind in get_type_hints(record).items():
        if name not in content:
            raise ValueError(f"it lacks {name!r}")
        value = content[name]
        # Other programs write 1.0 as 1.
        typed = isinstance(value, kind) or (type(value) is int and isinstance(0.0, kind))
        if not typed or (isinstance(value, int | float) and not 0 <= value <= sys.maxsize):
            raise ValueError(f"its {name!r} is {value!r:.40}")
    return record(*map(content.get, record._fields))
