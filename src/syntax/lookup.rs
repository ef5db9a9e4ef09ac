//! Finds the table that `sample_rows` or `split_rows` names.
//!
//! DataFusion fetches a statement's tables before it plans, but only those after FROM. A table
//! function is the one hook that is handed the session later, so the planner calls this one.

use std::sync::Arc;

use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{
    Result, TableReference, exec_datafusion_err, plan_datafusion_err, plan_err,
};
use tokio::runtime::{Builder, Runtime};

use super::form::Form;
use crate::process::PerProcess;

/// Blocks on `future`, since planning is synchronous and catalogs are not. A runtime of our own
/// cannot deadlock the caller's. It is never shut down, because object stores tie their connections
/// to it.
pub fn wait_for<T: Send + 'static>(
    future: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    static RUNTIME: PerProcess<std::io::Result<Runtime>> = PerProcess::new();
    let runtime = RUNTIME.get_or_init(|| {
        Builder::new_multi_thread()
            .worker_threads(1)
            // An idle thread waits in a table of locks that a forked child could not use safely.
            .thread_keep_alive(std::time::Duration::ZERO)
            .thread_name("sample-rows-lookup")
            .enable_all()
            .build()
    });
    let runtime =
        runtime.as_ref().map_err(|cause| exec_datafusion_err!("cannot start a thread: {cause}"))?;
    let (sender, receiver) = std::sync::mpsc::channel();
    runtime.spawn(async move { sender.send(future.await).is_ok() });
    receiver
        .recv()
        .map_err(|_| exec_datafusion_err!("the catalog failed while it looked for the source"))?
}

/// The table function through which the planner looks up the source of a call.
#[derive(Debug)]
pub struct TableLookup(pub &'static Form);

impl TableFunctionImpl for TableLookup {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let Form { name: function, usage, .. } = self.0;
        let parts: Option<Vec<&str>> =
            args.exprs().iter().map(|part| part.as_literal()?.try_as_str()?).collect();
        let reference = match parts.as_deref() {
            Some(&[table]) => TableReference::bare(table),
            Some(&[schema, table]) => TableReference::partial(schema, table),
            Some(&[catalog, schema, table]) => TableReference::full(catalog, schema, table),
            _ => {
                return plan_err!("{function}: the call is {usage}, with no schema before it");
            }
        };
        let hint = match reference.table().contains(['/', '.']) {
            true => ". A path needs a file that exists, and a session made with enable_url_table()",
            false => "",
        };
        let missing = plan_datafusion_err!("{function}: table '{reference}' not found{hint}");
        let defaults = &args.session().config_options().catalog;
        let name = reference.resolve(&defaults.default_catalog, &defaults.default_schema);
        let catalog = args.session().catalog_list().catalog(&name.catalog);
        let Some(schema) = catalog.and_then(|catalog| catalog.schema(&name.schema)) else {
            return Err(missing);
        };
        let source = format!("{function}: cannot open '{}'", name.table);
        wait_for(async move { schema.table(&name.table).await })
            .map_err(|cause| cause.context(source))?
            .ok_or(missing)
    }
}
