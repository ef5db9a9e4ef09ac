//! Installing into a session that is still being built.

use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_sampling::{register_all, with_sampling};

use crate::footers;
use crate::searches::sorted;
use crate::support::sql::{query, session, text};

fn builder() -> SessionStateBuilder {
    let config = SessionConfig::new().with_batch_size(77);
    SessionStateBuilder::new().with_default_features().with_config(config)
}

fn rule_names(ctx: &SessionContext) -> Vec<String> {
    let state = ctx.state();
    let analyzers = state.analyzer().rules.iter().map(|rule| rule.name());
    analyzers.chain(state.optimizers().iter().map(|rule| rule.name())).map(Into::into).collect()
}

#[tokio::test]
async fn a_builder_gets_what_a_context_gets_once_and_keeps_its_own() {
    let twice = with_sampling(with_sampling(builder().with_session_id("ours".into())).unwrap());
    let mut ctx = SessionContext::new_with_state(twice.unwrap().build());
    register_all(&mut ctx).unwrap();
    assert_eq!((&ctx.session_id()[..], ctx.copied_config().batch_size()), ("ours", 77));
    assert_eq!(rule_names(&ctx), rule_names(&session()));

    let ctx = SessionContext::new_with_state(with_sampling(builder()).unwrap().build());
    query(&ctx, "SET sampling.pushdown = true").await;
    query(&ctx, "CREATE TABLE t AS SELECT value FROM range(50) ORDER BY value").await;
    assert_eq!(text(&ctx, "SELECT count(*) FROM sample_rows(t, 4)").await, ["4"]);
    for sql in [
        "SELECT * FROM range(99) TABLESAMPLE (5 ROWS) REPEATABLE (1)",
        "SELECT * FROM split_rows(range(9), 3, seed => 1)",
        "SELECT distinct_sample(value, 3), seeded_random(1) FROM range(99)",
    ] {
        assert_eq!(sorted(&ctx, sql).await, sorted(&session(), sql).await, "{sql}");
    }
}

#[tokio::test]
async fn no_query_of_a_built_session_believes_a_false_footer() {
    let ctx = SessionContext::new_with_state(with_sampling(builder()).unwrap().build());
    let folder = tempfile::tempdir().unwrap();
    for (index, (bytes, condition, rows)) in footers::misleading().await.into_iter().enumerate() {
        let file = folder.path().join(format!("{index}.parquet"));
        std::fs::write(&file, bytes).unwrap();
        let location = format!("STORED AS PARQUET LOCATION '{}'", file.display());
        query(&ctx, &format!("CREATE OR REPLACE EXTERNAL TABLE t {location}")).await;
        let sql = format!("SELECT count(*) FROM t WHERE {condition}");
        assert_eq!(text(&ctx, &sql).await, [rows.to_string()], "{sql}");
    }
}
