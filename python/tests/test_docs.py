"""Runs every SQL and Python example of the README and the manual."""

import re
from datetime import datetime, timedelta
from pathlib import Path

import datafusion_sampling as dfs
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "python" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    found = [
        pytest.param(code, id=f"{page.name} {number}")
        for page in PAGES
        for number, code in enumerate(
            re.findall(
                rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
            ),
            1,
        )
    ]
    assert found
    return found


@pytest.fixture
def visits(tmp_path, monkeypatch):
    """A table with every column that the examples name, and the files that they read."""
    rows = [
        {
            **dict.fromkeys(["visitor", "patient", "user_id"], i % 50),
            "id": i,
            "at": datetime(2026, 1, 1) + timedelta(minutes=i),
            "day": i // 500,
            "country": ["de", "fr", "jp"][i % 3],
            "page": f"/{i % 11}",
            "label": i % 2,
            "bytes": i % 97,
            "status": 500 if i % 5 == 0 else 200,
            "failed": i % 5 == 0,
            "ok": i % 5 != 0,
        }
        for i in range(2000)
    ]
    table = pa.Table.from_pylist(rows)
    monkeypatch.chdir(tmp_path)
    for path in map(Path, ["events.parquet", "events/a.parquet", "logs/a.parquet"]):
        path.parent.mkdir(exist_ok=True)
        pq.write_table(table, path)
    pyarrow.csv.write_csv(table, "events.csv")
    return table


@pytest.mark.parametrize("script", examples("sql"))
def test_sql(visits, script):
    session = dfs.Session()
    for name in ["t", "events", "visits"]:
        session.register(name, visits)
    states = "SELECT day, distinct_sample_state(visitor, 20) AS state FROM t GROUP BY day"
    session.sql(f"CREATE TABLE daily AS {states}")
    statements = re.sub(r"--.*", "", script).split(";")
    for statement in filter(None, map(str.strip, statements)):
        may_be_empty = re.search("SYSTEM|BERNOULLI", statement) or not statement.startswith(
            "SELECT"
        )
        assert len(session.sql(statement)) > 0 or may_be_empty, statement


@pytest.mark.parametrize("program", examples("python"))
def test_python(visits, program):
    names = {"dfs": dfs, "frame": visits.to_pandas(), "batch": visits}
    exec(program, names)  # noqa: S102
    results = [value for value in names.values() if isinstance(value, dfs.Result)]
    assert results and all(results)


def test_queries_in_commands(visits, dfsample):
    text = "".join(page.read_text("utf-8") for page in PAGES)
    queries = set(re.findall(r'^dfsample -c "(.*)"', text, re.MULTILINE))
    assert queries
    for query in queries:
        status, _, errors = dfsample("-c", query)
        assert (status, errors) == (0, "")
