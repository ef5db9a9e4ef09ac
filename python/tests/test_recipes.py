"""Runs the queries of docs/recipes.md, and checks what the page says of each."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import datafusion_sampling as dfs
import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text("utf-8")
SCRIPTS = dict(re.findall(r"^## ([^\n]+)\n\n```sql\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE))
Rows = list[dict[str, Any]]


class Recipe:
    """The session in which a recipe has run, and the rows of each of its queries."""

    def __init__(self, heading: str, changes: dict[str, str] | None = None) -> None:
        script = SCRIPTS[heading]
        for old, new in (changes or {}).items():
            assert old in script
            script = script.replace(old, new)
        self.session = dfs.Session()
        self.statements = [own.strip() for own in script.split(";") if own.strip()]
        results = [(own, self.rows(own)) for own in self.statements]
        self.results = [rows for own, rows in results if not own.startswith("CREATE")]

    def rows(self, sql: str) -> Rows:
        return list(self.session.sql(sql).to_arrow().to_pylist())

    def value(self, sql: str) -> Any:
        ((value,),) = (row.values() for row in self.rows(sql))
        return value

    def estimates(self, runs: int) -> Rows:
        """Stores the sample and estimates from it again, with other seeds each time."""
        *_, store, estimate = self.statements
        store = store.replace("CREATE", "CREATE OR REPLACE")
        found = []
        for run in range(runs):
            self.session.sql(re.sub(r"seed => (\d)", rf"seed => {run + 1}\1", store))
            found.append(self.value(estimate))
        return found


def counts(rows: Rows, column: str) -> Counter[Any]:
    return Counter(row[column] for row in rows)


def by_id(rows: Rows) -> Rows:
    return sorted(rows, key=lambda row: row["id"])


def test_every_recipe_is_tested() -> None:
    tested = re.findall(r'Recipe\(\s*"([^"]+)"', Path(__file__).read_text("utf-8"))
    assert set(tested) == set(SCRIPTS)
    assert PAGE.count("```sql") == len(SCRIPTS)


def test_undersampling_gives_each_class_the_smallest_size() -> None:
    (rows,) = Recipe("Undersample to the smallest class").results
    assert counts(rows, "label") == {"owl": 40, "cat": 40, "dog": 40}
    assert len(counts(rows, "id")) == 120


def test_undersampling_takes_null_for_a_class() -> None:
    unlabelled = {"CASE WHEN": "CASE WHEN value = 0 THEN NULL WHEN"}
    (rows,) = Recipe("Undersample to the smallest class", unlabelled).results
    assert counts(rows, "label") == {None: 1, "owl": 1, "cat": 1, "dog": 1}


@pytest.mark.parametrize("changes", [{}, {"exp(10 + ": "floor(10 + "}], ids=["distinct", "tied"])
def test_each_bin_gives_its_share(changes: dict[str, str]) -> None:
    (rows,) = Recipe("Stratify by a continuous label", changes).results
    assert [row["id"] for row in by_id(rows)] == list(range(1000))
    rows.sort(key=lambda row: (row["price"], row["id"]))
    for start in range(0, 1000, 100):
        assert counts(rows[start : start + 100], "split") == {"train": 80, "test": 20}


def test_a_mix_follows_the_temperature() -> None:
    (rows,) = Recipe("Mix sources by temperature").results
    assert counts(rows, "lang") == {"sw": 250, "de": 750, "en": 1500}
    copies = Counter((number < 100, times) for number, times in counts(rows, "id").items())
    assert copies == {(True, 2): 50, (True, 3): 50, (False, 1): 2250}


def test_a_mix_comes_in_a_random_order_that_its_seed_repeats() -> None:
    (rows,), (again,) = (Recipe("Mix sources by temperature").results for _ in range(2))
    assert rows == again
    # In a random order, neighbours share a language with chance 0.1^2 + 0.3^2 + 0.6^2.
    alike = fmean(one["lang"] == other["lang"] for one, other in pairwise(rows))
    rising = fmean(one["id"] < other["id"] for one, other in pairwise(rows))
    assert (alike, rising) == pytest.approx((0.46, 0.5), abs=0.04)
    assert sum(one == other for one, other in pairwise(rows)) < 5


def test_neyman_sizes_follow_the_spreads() -> None:
    recipe = Recipe("Neyman allocation")
    firms, sizes = (recipe.rows(f"SELECT * FROM {name}") for name in ["firms", "survey"])
    sectors = [[row["last_year"] for row in firms if row["sector"] == own] for own in range(4)]
    pulls = [len(values) * stdev(values) for values in sectors]
    shares = [round(200 * pull / sum(pulls)) for pull in pulls]
    assert shares[0] < 2
    assert counts(sizes, "sector") == {own: max(2, share) for own, share in enumerate(shares)}
    assert abs(len(sizes) - 200) <= 3


def test_neyman_allocation_beats_equal_shares() -> None:
    recipe = Recipe("Neyman allocation")
    ((best,),) = recipe.results
    ((even,),) = Recipe("Neyman allocation", {"n, strata": "50, strata"}).results
    error, truth = best["sales"]["standard_error"], recipe.value("SELECT sum(sales) FROM firms")
    assert abs(best["sales"]["estimate"] - truth) < 3 * error
    assert error < 0.75 * even["sales"]["standard_error"]


def test_neyman_takes_all_of_a_sector_that_is_too_small() -> None:
    recipe = Recipe("Neyman allocation", {"range(2000)": "range(400)"})
    sizes = counts(recipe.rows("SELECT sector FROM survey"), "sector")
    assert sizes[3] == 100
    assert sizes.total() < 160


def test_two_stages_give_everyone_the_same_chance() -> None:
    rows = Recipe("Two stages").rows("SELECT * FROM interviews")
    assert list(counts(rows, "village").values()) == [5] * 12
    assert [row["p"] * row["d"]["probability"] for row in rows] == pytest.approx([60 / 4800] * 60)


def test_two_stages_give_an_unbiased_total_and_its_error() -> None:
    recipe, runs = Recipe("Two stages"), 40
    found = recipe.estimates(runs)
    totals = [own["estimate"] for own in found]
    truth, spread = recipe.value("SELECT sum(income) FROM people"), stdev(totals)
    assert abs(fmean(totals) - truth) < 3 * spread / runs**0.5
    assert 0.8 < fmean(own["standard_error"] for own in found) / spread < 1.5


def test_related_tables_keep_the_same_customers() -> None:
    recipe = Recipe("Related tables")
    customers, orders = recipe.results
    kept = counts(customers, "id")
    assert 70 < len(kept) < 130
    theirs = [row for row in recipe.rows("SELECT * FROM orders") if row["customer"] in kept]
    assert by_id(orders) == by_id(theirs) != []


def test_related_tables_need_equal_keys() -> None:
    key = "value * value % 997"
    customers, orders = Recipe("Related tables", {key: f"({key})::text"}).results
    assert not {int(row["customer"]) for row in orders} <= set(counts(customers, "id"))
    assert Recipe("Related tables", {key: "NULL::int"}).results[1] == []


def test_a_split_stays_as_the_table_grows() -> None:
    (rows,) = Recipe("A split that stays as the table grows").results
    more = {"range(8000)": "range(-4000, 12000)"}
    (grown,) = Recipe("A split that stays as the table grows", more).results
    assert by_id(rows) == by_id(grown)[4000:12000]
    assert len({(row["author"], row["split"]) for row in grown}) == len(counts(grown, "author"))
    shares = {part: count / len(rows) for part, count in counts(rows, "split").items()}
    assert shares == pytest.approx({"train": 0.8, "valid": 0.1, "test": 0.1}, abs=0.025)


def test_a_null_author_goes_to_the_last_part() -> None:
    (rows,) = Recipe("A split that stays as the table grows", {"value / 4": "NULL::int"}).results
    assert counts(rows, "split") == {"test": 8000}


def test_traces_are_whole_and_keep_every_error() -> None:
    (rows,) = Recipe("Whole traces, with every error").results
    assert len(counts(rows, "id")) == len(rows)
    assert list(counts(rows, "trace").values()) == [5] * (20 + 49)
    assert {row["id"] for row in rows if row["failed"]} == set(range(3, 5000, 250))
    assert sum(1 / row["p"] for row in rows) == pytest.approx(5000)
