//! Runs the sqllogictest files in `tests/sql`.

use datafusion::common::DataFusionError;
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::sql::{cells, session, try_query};

struct Database {
    ctx: SessionContext,
    /// What `FOLDER` stands for in a statement.
    folder: tempfile::TempDir,
}

#[async_trait::async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let batch =
            try_query(&self.ctx, &sql.replace("FOLDER", &self.folder.path().to_string_lossy()))
                .await?;
        Ok(match batch.num_columns() {
            0 => DBOutput::StatementComplete(0),
            columns => {
                DBOutput::Rows { types: vec![DefaultColumnType::Any; columns], rows: cells(&batch) }
            }
        })
    }

    async fn shutdown(&mut self) {}
}

async fn run(name: &str) {
    let mut runner =
        Runner::new(|| async { Ok(Database { ctx: session(), folder: tempfile::tempdir()? }) });
    let file = format!("{}/tests/sql/{name}.slt", env!("CARGO_MANIFEST_DIR"));
    let mut failures = vec![];
    for record in sqllogictest::parse_file(file).unwrap() {
        failures.extend(
            runner.run_async(record).await.err().map(|failure| failure.display(false).to_string()),
        );
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

macro_rules! files {
    ($($name:ident),*) => {$(
        #[tokio::test]
        async fn $name() {
            run(stringify!($name)).await;
        }
    )*};
}

files!(
    aggregates,
    aggregate_errors,
    states,
    rows,
    row_errors,
    draws,
    unnest,
    changes,
    quotas,
    designs,
    estimates,
    second_reads,
    optimizer
);
