//! Aggregates under `OVER`, against the same rows grouped by a join.

use crate::repeatable::{CALLS, DATA};
use crate::support::sql::{Layout, query, text};

#[tokio::test]
async fn every_frame_gives_what_grouping_its_rows_gives() {
    let ctx = Layout::of(2, 16).session();
    query(&ctx, &format!("CREATE TABLE d AS SELECT *, id / 3 AS step, nullif(v, 919) AS holed FROM ({DATA}) WHERE id < 90")).await;
    let frames = [
        ("ORDER BY id", "d.id <= here"),
        ("ORDER BY id ROWS 20 PRECEDING", "d.id BETWEEN here - 20 AND here"),
        (
            "ORDER BY id ROWS BETWEEN 2 FOLLOWING AND 9 FOLLOWING",
            "d.id BETWEEN here + 2 AND here + 9",
        ),
        ("ORDER BY id ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING", "d.id >= here"),
        (
            "ORDER BY step RANGE BETWEEN 4 PRECEDING AND 1 PRECEDING",
            "d.step BETWEEN here / 3 - 4 AND here / 3 - 1",
        ),
    ];
    let extra = [
        "uniform_sample(holed, 3, id) FILTER (WHERE w > 5)",
        "approx_or_count(v, w > 2, 0.99, 0.9)",
        "approx_or_count(v, arrow_cast(s, 'Binary'))",
    ];
    // The join pads an empty frame with NULLs, and a tuple of those would be a value.
    let calls: Vec<_> =
        CALLS.iter().chain(&extra).map(|call| call.replace("(v, w), 4", "v, 4")).collect();
    for (frame, belongs) in frames {
        let select = |over: &str| {
            calls.iter().map(|call| format!("{call} {over}")).collect::<Vec<_>>().join(", ")
        };
        let windowed = text(
            &ctx,
            &format!("SELECT {} FROM d ORDER BY id", select(&format!("OVER ({frame})"))),
        )
        .await;
        let joined = format!(
            "(SELECT id AS here FROM d) LEFT JOIN d ON {belongs} GROUP BY here ORDER BY here"
        );
        assert_eq!(
            windowed,
            text(&ctx, &format!("SELECT {} FROM {joined}", select(""))).await,
            "{frame}"
        );
    }
}

#[tokio::test]
async fn states_slide_and_merge_in_frames() {
    let ctx = Layout::of(2, 16).session();
    query(
        &ctx,
        &format!("CREATE TABLE d AS SELECT *, id / 10 AS day FROM ({DATA}) WHERE id < 200"),
    )
    .await;
    for state in [
        "weighted_sample_state(s, w, 3, id)",
        "window_sample_state(v, t, 900, 2, id)",
        "approx_or_count_state(v, true, 0.9, 0.9)",
    ] {
        let frame = "OVER (ORDER BY day RANGE 6 PRECEDING)";
        let direct = text(
            &ctx,
            &format!(
                "SELECT s FROM (SELECT id, {state} {frame} s FROM d) WHERE id % 10 = 0 ORDER BY id"
            ),
        )
        .await;
        let rolled = format!(
            "SELECT sample_merge(s) {frame} FROM (SELECT day, {state} s FROM d GROUP BY day) ORDER BY day"
        );
        assert_eq!(direct, text(&ctx, &rolled).await, "{state}");
    }
}
