"""What several test files share, other than fixtures."""

import io

import pyarrow as pa
import pyarrow.parquet as pq

# The program behind the package's command.
ENTRY = "import datafusion_sampling._command as c; raise SystemExit(c.main())"


def ids(result):
    return sorted(result.to_arrow()["id"].to_pylist())


def parquet_of(numbers):
    file = io.BytesIO()
    pq.write_table(pa.table({"id": numbers}), file)
    return file.getvalue()
