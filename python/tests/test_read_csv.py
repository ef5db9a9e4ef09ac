"""Text files, read as the caller says."""

import datafusion_sampling as dfs
import pytest


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("oak,tall\n", {"header": False}, {"column_1": ["oak"], "column_2": ["tall"]}),
        ("x,y\na,b\n1,2\n", {"skip": 1}, {"a": [1], "b": [2]}),
        ("a,b;c\nx,y;z\n", {"separator": ";"}, {"a,b": ["x,y"], "c": ["z"]}),
        ('a\tb\n"x\t1\ny"\t2\n', {"quote": ""}, {"a": ['"x', 'y"'], "b": [1, 2]}),
        ("a,b\n'x,y',1\n", {"quote": "'"}, {"a": ["x,y"], "b": [1]}),
        ('a,b\n"say \\"hi\\"",1\n', {"escape": "\\"}, {"a": ['say "hi"'], "b": [1]}),
        ("a,b\n£5,1\n", {"encoding": "windows-1252"}, {"a": ["£5"], "b": [1]}),
        ("a,b\n1.50,NA\n", {"all_text": True}, {"a": ["1.50"], "b": ["NA"]}),
    ],
)
def test_an_option_replaces_a_guess(tmp_path, text, options, expected):
    (tmp_path / "it's.txt").write_bytes(text.encode("windows-1252"))
    source = dfs.read_csv(tmp_path / "it's.txt", **options)
    assert dfs.sql("SELECT * FROM t", t=source).to_arrow().to_pydict() == expected
    assert dfs.sample(source, 9).columns == list(expected)


def test_a_seed_gives_the_rows_that_sql_does(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for first, path in zip([0, 50], paths, strict=True):
        path.write_text("".join(f"{row},x\n" for row in range(first, first + 50)))
    call = f"read_csv(['{paths[0]}', '{paths[1]}'], header => false)"
    expected = dfs.sql(f"SELECT * FROM sample_rows({call}, 7, seed => 3)").to_arrow()
    source = dfs.read_csv(paths, header=False)
    drawn = dfs.sample(source, 7, seed=3).to_arrow()
    assert (len(drawn), drawn.sort_by("column_1")) == (7, expected.sort_by("column_1"))
    assert [len(part) for part in dfs.split(source, 2).values()] == [50, 50]


def test_a_session_reads_it_again_with_its_options(tmp_path):
    session, path = dfs.Session(), tmp_path / "a.csv"
    path.write_text("a,b\n01,2\n")
    session.register("t", dfs.read_csv(path, all_text=True))
    path.write_text("b,a\n3,4.0\n")
    assert session.sql("SELECT a, b FROM t").to_arrow().to_pylist() == [{"a": "4.0", "b": "3"}]


def test_a_missing_file_is_not_found(tmp_path):
    with pytest.raises(FileNotFoundError, match="none.csv"):
        dfs.sample(dfs.read_csv(tmp_path / "none.csv", header=False), 1)


def test_it_shows_its_call_and_checks_its_arguments():
    assert repr(dfs.read_csv("a.csv", skip=2, quote="")) == "read_csv('a.csv', skip=2, quote='')"
    for options in [{"skip": -1}, {"header": "no"}, {"separator": 9}, {"path": []}]:
        with pytest.raises(dfs.SamplingError, match=f"^{next(iter(options))} is"):
            dfs.read_csv(**{"path": "a.csv", **options})
