//! The settings under `sampling.`.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};

/// The session's settings for sampling.
#[derive(Clone, Debug)]
pub struct SamplingOptions {
    pushdown: bool,
}

impl Default for SamplingOptions {
    fn default() -> Self {
        Self { pushdown: true }
    }
}

impl ConfigExtension for SamplingOptions {
    const PREFIX: &'static str = "sampling";
}

// Not by `extensions_options!`, which lists keys without their prefix. Neither `SHOW` nor a
// Ballista scheduler would find them.
impl ExtensionOptions for SamplingOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        if key != "pushdown" {
            return config_err!(
                "there is no setting sampling.{key}: the only one is sampling.pushdown"
            );
        }
        let refuse =
            |_| config_datafusion_err!("sampling.pushdown is '{value}', but must be true or false");
        self.pushdown = value.to_ascii_lowercase().parse().map_err(refuse)?;
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        vec![ConfigEntry {
            key: "sampling.pushdown".into(),
            value: Some(self.pushdown.to_string()),
            description: "Whether samples of Parquet files skip the row groups and pages that they do not need. If not, no statistics are believed either.",
        }]
    }
}

pub fn pushdown_is_on(config: &ConfigOptions) -> bool {
    config.extensions.get::<SamplingOptions>().is_none_or(|options| options.pushdown)
}
