//! Paths as tables, for the shell and the Python package. It is no part of the crate's stable API.
//!
//! Take `SELECT Price FROM 'shops/**/*.csv'`. While the statement is planned, `lookup` hands its
//! unknown table to `files`. `listing` finds the files and warns of what it leaves out, `format`
//! says that they are text, and `text` surveys them, with any clean copies in `scratch`. `table`
//! adds the columns of `key=value` folders. The statement then fails for the column `price`, so
//! `names` plans it again with `"Price"`. `message` words any error that is left. `read_csv` is a
//! path with options. A URL gets its object store from `stores`, and a folder with a log goes to
//! `delta`.

mod caches;
#[cfg(feature = "cli")]
mod cloud;
mod copy_format;
mod declared;
mod delta;
mod execute;
mod files;
mod format;
mod fresh_splits;
mod int96;
mod listing;
mod lookup;
mod message;
mod names;
mod parquet_columns;
mod parquet_types;
mod passes;
mod read_csv;
mod scratch;
mod staging;
mod stores;
mod table;
mod text;
mod watch;

use std::sync::Arc;
use std::time::Instant;

use datafusion::catalog::{DynamicFileCatalog, TableProvider};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{CreateExternalTable, DdlStatement, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::tokenizer::Token;

pub use self::caches::runtime_for_many_files;
use self::copy_format::CopyFormat;
use self::delta::DeltaAtPath;
use self::files::{PathOpener, no_file};
use self::lookup::PathLookup;
pub use self::message::plain;
pub use self::parquet_types::for_parquet;
pub use self::passes::{may_read_again, seeded_by_order};
#[cfg(all(test, feature = "cli"))]
pub(crate) use self::read_csv::READ_CSV;
use self::read_csv::ReadCsvPlanner;
#[cfg(feature = "cli")]
pub(crate) use self::scratch::remove_folder;
pub use self::stores::{FileSystems, Stores};
pub use self::table::rescan;
pub use self::watch::Watch;
pub use crate::columns::layout::map_child_fields;
use crate::lake::sql::DELTA_TABLE;
pub use crate::parquet::checked_scan::with_checked_scans;
use crate::syntax::parse::parse;
use crate::syntax::tokens::Tokens;

/// A planner of statements in which quoted paths are tables, for one session. Its temporary files
/// last as long as it does.
#[derive(Clone, Debug, Default)]
pub struct Paths(Arc<PathOpener>);

fn tokens_of<'a>(ctx: &SessionContext, sql: &'a str) -> Tokens<'a> {
    Tokens::of(sql, ctx.state_ref().read().config_options().sql_parser.dialect)
}

/// Cuts SQL into its statements.
pub fn statements<'a>(ctx: &SessionContext, sql: &'a str) -> Vec<&'a str> {
    tokens_of(ctx, sql).statements()
}

/// One statement, ready for [`Paths::execute`].
#[non_exhaustive]
pub struct Planned {
    /// The plan, which keeps alive the temporary files that it reads.
    pub plan: LogicalPlan,
    /// The text, with any quotes that its names needed.
    pub sql: String,
    /// The session as the statement saw it, with its paths as tables.
    pub state: SessionState,
    /// Whether it is a `SHOW` of settings.
    pub shows_settings: bool,
}

/// The URLs that a statement writes to or declares, and whether it has options for their store.
pub(crate) fn urls_in(plan: &mut LogicalPlan) -> (Vec<&mut String>, bool) {
    let (locations, options) = match plan {
        LogicalPlan::Analyze(analyze) => return urls_in(Arc::make_mut(&mut analyze.input)),
        LogicalPlan::Copy(copy) => (std::slice::from_mut(&mut copy.output_url), &copy.options),
        LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) => {
            let table: &mut CreateExternalTable = table;
            (&mut table.locations[..], &table.options)
        }
        _ => return (vec![], false),
    };
    let has_options = options.keys().any(|key| key.starts_with("aws.") || key.starts_with("gcp."));
    (locations.iter_mut().filter(|location| location.contains("://")).collect(), has_options)
}

impl Paths {
    /// Paths that reach their stores in this way.
    pub fn with_stores(stores: Stores) -> Self {
        Self(Arc::new(PathOpener { stores, ..PathOpener::default() }))
    }

    pub fn stores(&self) -> &Stores {
        &self.0.stores
    }

    /// Plans one statement, in which quoted paths are tables.
    pub async fn plan(
        &self,
        ctx: &SessionContext,
        sql: &str,
        watch: &Arc<Watch>,
    ) -> Result<Planned> {
        let (tokens, options) =
            (tokens_of(ctx, sql), ctx.copied_config().options().sql_parser.clone());
        let format = parse(&options, sql)?.last().and_then(CopyFormat::of);
        let spelled_out = format.as_ref().and_then(|format| format.spelled_out(&tokens));
        let mut planned =
            self.plan_as_spelled(ctx, spelled_out.as_deref().unwrap_or(sql), watch).await?;
        copy_format::complete(&mut planned.plan, format.as_ref())?;
        if let (locations, false) = urls_in(&mut planned.plan) {
            for location in locations {
                let Some(url) = listing::url_of(location) else { continue };
                let own = self.0.stores.set_up(planned.state.runtime_env(), url.clone()).await?;
                if planned.state.runtime_env().object_store_registry.get_store(&own).is_err() {
                    return plan_err!(
                        "no store is built in for {}://, and only a built-in store or a local path can be written to or declared as a table",
                        own.scheme()
                    );
                }
                if own != url {
                    *location = own.into();
                }
            }
        }
        fresh_splits::warn_of_lone_parts(&planned.plan, &tokens, watch);
        Ok(planned)
    }

    /// Does what a planned statement changes, and gives the plan of its result.
    pub async fn execute(
        &self,
        ctx: &SessionContext,
        plan: LogicalPlan,
        watch: &Watch,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        execute::execute(ctx, plan, self.0.on_cluster, watch).await
    }

    async fn plan_as_spelled(
        &self,
        ctx: &SessionContext,
        sql: &str,
        watch: &Arc<Watch>,
    ) -> Result<Planned> {
        let (mut state, tokens, began) = (ctx.state(), tokens_of(ctx, sql), Instant::now());
        let quoted = tokens.iter().filter_map(|token| match token {
            Token::SingleQuotedString(text) => Some(text.clone()),
            _ => None,
        });
        let lookup = Arc::new(PathLookup {
            files: Arc::clone(&self.0),
            state: state.clone(),
            watch: Arc::clone(watch),
            quoted: quoted.collect(),
            found: Default::default(),
        });
        let catalogs =
            DynamicFileCatalog::new(Arc::clone(state.catalog_list()), Arc::clone(&lookup) as _);
        state.register_catalog_list(Arc::new(catalogs));
        state.register_relation_planner(Arc::new(ReadCsvPlanner(Arc::clone(&lookup))))?;
        state.register_udtf(DELTA_TABLE.name, Arc::new(DeltaAtPath(Arc::clone(&self.0))));
        let parse_one = |sql: &str| {
            let statement = parse(&state.config_options().sql_parser, sql)?.pop();
            statement.ok_or_else(|| plan_datafusion_err!("there is no SQL statement"))
        };
        let statement = parse_one(sql)?;
        let plan = |sql: String| {
            let (state, statement) = (&state, parse_one(&sql));
            async move { state.statement_to_plan(statement?).await }
        };
        let planned = names::plan_with_any_case(&tokens, &statement, plan).await;
        let (plan, sql) = planned.map_err(|error| lookup.explain(error))?;
        let mut plan = self.0.at_latest_versions(&state, plan, began).await?;
        if let LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) = &mut plan {
            declared::prepare(&self.0, &state, table, watch).await?;
        }
        let shows_settings = matches!(&statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::ShowVariable { .. }));
        Ok(Planned { plan, sql, state, shows_settings })
    }

    /// One table of the files of all these paths.
    pub async fn table(
        &self,
        ctx: &SessionContext,
        paths: &[String],
        watch: &Arc<Watch>,
    ) -> Result<Arc<dyn TableProvider>> {
        self.0.table(&ctx.state(), paths, watch).await?.ok_or_else(|| no_file(&paths[0]))
    }

    /// A failure of `sql` in plain words, with the reason that a column is text if that is the
    /// cause.
    pub fn explain(&self, ctx: &SessionContext, sql: &str, error: &DataFusionError) -> String {
        let texts: Vec<_> = self.0.texts.lock().values().cloned().collect();
        let notes = texts.iter().flat_map(|text| &text.surveyed.notes);
        self.0.stores.without_secrets(message::with_notes(
            plain(error),
            &tokens_of(ctx, sql),
            notes,
        ))
    }
}

#[cfg(feature = "cli")]
impl Paths {
    /// A version of the Delta table at `url`, or `None` if no store is built in for that. It is in a store of its own with these `options`. They come
    /// from another library, so those that `object_store` does not know are left out.
    pub async fn delta_with_options(
        ctx: &SessionContext,
        url: &str,
        version: u64,
        options: Vec<(String, String)>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        delta::with_own_store(&ctx.state(), url, version, options).await
    }

    pub(crate) fn for_shell(on_cluster: bool, stdin_has_commands: bool) -> Self {
        Self(Arc::new(PathOpener { on_cluster, stdin_has_commands, ..PathOpener::default() }))
    }

    /// The rows of each text file that has been surveyed, by its location.
    pub(crate) fn rows_by_file(&self) -> std::collections::HashMap<String, u64> {
        let texts = self.0.texts.lock();
        let files = texts.values().flat_map(|text| text.rows_by_file());
        files.map(|(file, rows)| (file.location.to_string(), rows)).collect()
    }

    /// Deletes the temporary files, though an interrupted statement may still hold some.
    pub(crate) fn clear(&self) {
        self.0.scratch.clear();
    }
}
