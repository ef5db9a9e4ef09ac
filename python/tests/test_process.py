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


SLOW_STREAM = """
        import signal, threading, time
        import datafusion_sampling as dfs, pyarrow as pa
        signal.signal(signal.SIGINT, signal.default_int_handler)
        batch, is_reading = pa.record_batch({"n": [1]}), threading.Event()
        def batches(naps):
            while True:
                is_reading.set()
                for _ in range(naps):
                    time.sleep(0.001)
                yield batch
        def stream(naps):
            return pa.RecordBatchReader.from_batches(batch.schema, batches(naps))
        class SlowShutdown:
            def __del__(self, sleep=time.sleep):
                sleep(0.2)
        last = SlowShutdown()
"""


@pytest.mark.parametrize(
    "call",
    [
        "dfs.sample(stream(1), 5)",
        "dfs.split(stream(1), 2)",
        "dfs.StreamSampler(5).push(stream(1))",
        "dfs.sample(stream(10**6), 5)",
    ],
)
def test_exit_is_clean_while_a_daemon_thread_reads(python, call):
    process = python(f"""{SLOW_STREAM}
        threading.Thread(target=lambda: {call}, daemon=True).start()
        is_reading.wait()
        raise SystemExit(3)
    """)
    assert (process.communicate(timeout=60), process.returncode) == (("", ""), 3)


@pytest.mark.parametrize("naps", [100, 10**6])
def test_exit_is_clean_after_ctrl_c_in_a_slow_batch(python, naps):
    process = python(f"""{SLOW_STREAM}
        threading.Thread(target=lambda: is_reading.wait() and print("reading", flush=True)).start()
        try:
            dfs.sample(stream({naps}), 5)
        except KeyboardInterrupt:
            print("stopped")
    """)
    assert process.stdout.readline() == "reading\n"
    process.send_signal(signal.SIGINT)
    assert (process.communicate(timeout=60), process.returncode) == (("stopped\n", ""), 0)


def test_an_exit_handler_can_still_sample(python):
    process = python("""
        import atexit
        atexit.register(lambda: print(len(dfs.sample(stream, 1))))
        import datafusion_sampling as dfs, pyarrow as pa
        stream = pa.table({"n": [1, 2]}).to_reader()
    """)
    assert process.communicate(timeout=60) == ("1\n", "")


def test_forked_children_work_and_draw_afresh(python, tmp_path):
    (tmp_path / "a.csv").write_text("n\r" + "".join(f"{row}\r" for row in range(1000)))
    process = python(
        """
        import os, sys
        import datafusion_sampling as dfs
        rows, inherited = dfs.sql("SELECT * FROM range(10000)"), dfs.StreamSampler(9)
        def work():
            session, sampler = dfs.Session(), dfs.StreamSampler(5000, time="value", width=10**6)
            session.register("t", sys.argv[1])
            sampler.push(rows)
            drawn = [dfs.sample(sys.argv[1], 9), session.sql("SELECT * FROM sample_rows(t, 9)")]
            return session, [*drawn, sampler.sample()]
        session, _ = work()
        for depth in [1, 1, 2]:
            if os.fork() == 0:
                if depth == 2 and work() and os.fork() != 0:
                    sys.exit(os.wait()[1])
                inherited.push(rows)
                drawn = [*work()[1], inherited.sample()]
                print([len(result) for result in drawn], *(hash(repr(one)) for one in drawn), sep=";")
                try:
                    session.sql("SELECT 1")
                except RuntimeError as error:
                    sys.exit("new Session" not in str(error))
            assert os.wait()[1] == 0
        print(len(session.sql("SELECT * FROM t")))
        """,
        tmp_path / "a.csv",
    )
    *children, parent = (
        line.split(";") for line in process.communicate(timeout=60)[0].splitlines()
    )
    lengths, *samples = zip(*children, strict=True)
    assert (lengths, parent) == (("[9, 9, 5000, 9]",) * 3, ["1000"])
    assert [len(set(sample)) for sample in samples] == [3] * 4
