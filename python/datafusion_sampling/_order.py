"""Whether a lazy source gives its rows in the same order at each run, as a seed needs.

Each library's plan is held against a list of the steps that keep an order. Any other step may not.
"""

import re
from collections.abc import Callable
from typing import Any

from ._errors import OrderWarning, warn

_POLARS_STEP = re.compile(
    r"\[|DF |\w+ SCAN|PROJECT|ESTIMATED ROWS|SELECT|WITH_COLUMNS|FILTER|FROM|SLICE|simple π|RENAME"
    r"|(WITH )?ROW[ _]INDEX|SORT BY|EXPLODE|UNNEST|UNPIVOT|CACHE|PLAN \d|(END )?HCONCAT"
    r"|(END )?UNION(?!.*false)|(AGGREGATE|UNIQUE)\[maintain_order: true"
)
_POLARS_UNORDERED = re.compile(r"\.(unique|value_counts|mode|shuffle|sample|top_k|bottom_k)\w*\(")
_POLARS_SORTED_GROUPS = re.compile(r"SORT BY .*?\[(col.*)\]\n\s*AGGREGATE.*\n.* BY \[(.*)\]")
_DUCKDB_STEP = re.compile(
    r"\w*SCAN|READ_\w+|PROJECTION|FILTER|(STREAMING_)?LIMIT|RANGE|GENERATE_SERIES|UNNEST"
    r"|STREAMING_WINDOW|UNGROUPED_AGGREGATE|EMPTY_RESULT"
)


def of_polars(frame: Any) -> bool:
    plan = frame.explain(optimized=False).replace(".unique_stable(", ".(")
    # Groups that are sorted by all their keys have no ties, whatever came before.
    groups = _POLARS_SORTED_GROUPS.search(plan)
    if groups and set(groups[2].split(", ")) <= set(groups[1].split(", ")):
        above = plan[: groups.start()]
        plan = plan if "PLAN 0" in above else above
    steps = filter(None, map(str.strip, plan.splitlines()))
    return all(map(_POLARS_STEP.match, steps)) and not _POLARS_UNORDERED.search(plan)


def of_duckdb(relation: Any) -> bool:
    # A step's name is in the top edge of its box, or before DuckDB 2 on the line below that.
    boxes = re.findall(r"╭─ ([^─]*)|┌.*\n│([^│]*)", relation.explain())
    steps = ["".join(box).strip().upper().replace(" ", "_") for box in boxes]
    setting = relation.limit(0).aggregate("count(*), current_setting('preserve_insertion_order')")
    return bool(steps) and all(map(_DUCKDB_STEP.fullmatch, steps)) and setting.fetchall()[0][1]


def of_datafusion(frame: Any) -> bool:
    def is_serial(plan: Any) -> bool:
        return plan.partition_count == 1 and all(map(is_serial, plan.children()))

    return is_serial(frame.execution_plan())


def check(source: Any, is_fixed: Callable[[Any], bool]) -> None:
    try:
        if is_fixed(source):
            return
    except Exception:  # noqa: BLE001, S110
        pass  # A plan that cannot be shown proves nothing.
    warn(
        f"the seed gives the same rows only while the {type(source).__name__} keeps its order, and"
        " its query is not known to. Give row_id, with columns that tell the rows apart",
        OrderWarning,
    )
