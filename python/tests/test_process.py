"""Imports, threads, signals and forks."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import datafusion_sampling as dfs
import pyarrow as pa
import pytest

ENDLESS = "SELECT distinct_sample(value, 5) FROM range(1000000000000000)"


def test_it_needs_no_other_package(python):
    process = python("""
        import sys
        import datafusion_sampling as dfs
        rows = dfs.sample(dfs.sql("SELECT * FROM range(10)"), 3)
        others = {"numpy", "pandas", "polars", "pyarrow"} & set(sys.modules)
        print(repr(rows).splitlines()[-1], others)
    """)
    assert process.communicate(timeout=60) == ("3 rows set()\n", "")


def test_threads_share_a_session_and_a_sampler(events):
    session, sampler = dfs.Session(), dfs.StreamSampler(10_000)
    session.register("t", events)

    def work(size):
        sampler.push(session.sql(f"SELECT * FROM t TABLESAMPLE ({size} ROWS)"))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(40)))
    assert len(sampler.sample()) == sum(range(40))


def test_other_threads_run_meanwhile(events):
    is_reading, may_go_on = threading.Event(), threading.Event()

    def batches():
        is_reading.set()
        assert may_go_on.wait(60)
        yield from events.to_batches()

    with ThreadPoolExecutor(1) as pool:
        stream = pa.RecordBatchReader.from_batches(events.schema, batches())
        waiting = pool.submit(dfs.sample, stream, 5)
        assert is_reading.wait(60)
        assert len(dfs.sample(events, 3)) == 3
        may_go_on.set()
        assert len(waiting.result(60)) == 5


@pytest.mark.parametrize(
    "call", [f"session.sql('{ENDLESS}')", "dfs.sample(stream, 5)", "dfs.split(stream, 2)"]
)
def test_ctrl_c_stops_a_query_and_leaves_the_session_working(python, call):
    process = python(f"""
        import itertools, signal, threading
        import datafusion_sampling as dfs, pyarrow as pa
        signal.signal(signal.SIGINT, signal.default_int_handler)
        batch = pa.record_batch({{"n": [1]}})
        stream = pa.RecordBatchReader.from_batches(batch.schema, itertools.repeat(batch))
        session = dfs.Session()
        try:
            threading.Timer(0.5, print, ["running"], {{"flush": True}}).start()
            {call}
        except KeyboardInterrupt:
            print(len(session.sql("SELECT 1")))
    """)
    assert process.stdout.readline() == "running\n"
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60) == ("1\n", "")
    assert process.returncode == 0


def test_exit_waits_for_a_read_that_was_interrupted(python):
    process = python("""
        import signal, time
        import datafusion_sampling as dfs, pyarrow as pa
        signal.signal(signal.SIGINT, signal.default_int_handler)
        batch = pa.record_batch({"n": [1]})
        def batches():
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.4)
            print("read", flush=True)
            yield batch
        try:
            dfs.sample(pa.RecordBatchReader.from_batches(batch.schema, batches()), 5)
        except KeyboardInterrupt:
            pass
    """)
    assert process.communicate(timeout=60) == ("read\n", "")
    assert process.returncode == 0


@pytest.mark.parametrize(("before", "answer"), [("pass", "1"), ("dfs.sql('SELECT 1')", "spawn")])
def test_a_forked_child_works_or_says_why_not(python, before, answer):
    process = python(f"""
        import os
        import datafusion_sampling as dfs
        {before}
        if os.fork() == 0:
            try:
                print(len(dfs.sql("SELECT 1")))
            except RuntimeError as error:
                print(error)
        else:
            print(os.wait()[1], len(dfs.sql("SELECT * FROM range(2)")))
    """)
    child, parent = process.communicate(timeout=60)[0].splitlines()
    assert answer in child and parent == "0 2"
