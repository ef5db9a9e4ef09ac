import subprocess
import sys
import textwrap

import pyarrow as pa
import pytest


@pytest.fixture
def events():
    ids = range(1000)
    return pa.table(
        {
            "id": ids,
            "country": [["de", "fr", "jp", "us"][i % 4] for i in ids],
            "visitor": [i // 10 for i in ids],
            "bytes": [float(i % 7) for i in ids],
        }
    )


@pytest.fixture
def python():
    """Starts a program in a new interpreter, and ends it with the test."""
    started = []

    def start(program, *arguments):
        command = [sys.executable, "-B", "-c", textwrap.dedent(program), *map(str, arguments)]
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        started.append(subprocess.Popen(command, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def dfsample(python):
    """Runs the package's command, and gives its status, output and errors."""

    def run(*arguments):
        entry = "import datafusion_sampling._command as c; raise SystemExit(c.main())"
        process = python(entry, *arguments)
        output, errors = process.communicate(timeout=120)
        return process.returncode, output, errors

    return run
