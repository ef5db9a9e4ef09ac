//! Which sites have yet to answer one collection.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use datafusion::common::{Result, exec_err};
use parking_lot::Mutex;

#[derive(Debug, Default)]
struct Owing {
    /// Each site's incarnation, and whether it is connected.
    sites: BTreeMap<String, (u64, bool)>,
    /// Why the collection can never be whole.
    failure: Option<String>,
}

/// One request for the sites' states, with the sites that have yet to answer it. It can be read
/// without locking the coordinator.
#[derive(Debug, Default)]
pub struct Collection {
    number: u64,
    owing: Mutex<Owing>,
}

impl Collection {
    /// Whether waiting longer would change nothing.
    pub fn is_settled(&self) -> bool {
        let owing = self.owing.lock();
        owing.sites.is_empty() || owing.failure.is_some()
    }

    /// The connected sites that have not answered.
    ///
    /// # Errors
    /// If one dropped out, since an answer without it would be too small.
    pub fn late_sites(&self) -> Result<Vec<String>> {
        let owing = self.owing.lock();
        match (&owing.failure, owing.sites.iter().find(|(_, (_, is_connected))| !is_connected)) {
            (Some(failure), _) => exec_err!("{failure}"),
            (_, Some((site, _))) => {
                exec_err!("the site '{site}' lost its connection before it had sent its sample")
            }
            _ => Ok(owing.sites.keys().cloned().collect()),
        }
    }
}

/// The latest collection, and the earlier ones that someone still waits for.
#[derive(Debug, Default)]
pub struct Collections {
    pub latest: Arc<Collection>,
    earlier: Vec<Weak<Collection>>,
    /// Whether any has changed since this was last cleared.
    pub have_news: bool,
}

impl Collections {
    pub fn number(&self) -> u64 {
        self.latest.number
    }

    pub fn begin(&mut self, sites: impl Iterator<Item = (String, u64)>) {
        let sites = sites.map(|(site, incarnation)| (site, (incarnation, true))).collect();
        let owing = Mutex::new(Owing { sites, failure: None });
        self.earlier.push(Arc::downgrade(&self.latest));
        self.latest = Arc::new(Collection { number: self.number() + 1, owing });
        self.earlier.retain(|pending| pending.strong_count() > 0);
    }

    /// Changes the collections up to `newest` that `site` has yet to answer.
    fn change(&mut self, site: &str, newest: u64, change: impl Fn(&mut Owing)) {
        let collections =
            self.earlier.iter().filter_map(Weak::upgrade).chain([Arc::clone(&self.latest)]);
        for pending in collections.filter(|pending| pending.number <= newest) {
            let mut owing = pending.owing.lock();
            if owing.sites.contains_key(site) {
                change(&mut owing);
                self.have_news = true;
            }
        }
    }

    pub fn answered(&mut self, site: &str, collection: u64) {
        self.change(site, collection, |owing| _ = owing.sites.remove(site));
    }

    pub fn failed(&mut self, site: &str, cause: &str) {
        self.change(site, u64::MAX, |owing| {
            owing.failure = Some(format!("the site '{site}' did not send its sample: {cause}"));
        });
    }

    pub fn set_connected(&mut self, site: &str, incarnation: u64, is_connected: bool) {
        self.change(site, u64::MAX, |owing| {
            if owing
                .sites
                .insert(site.into(), (incarnation, is_connected))
                .is_some_and(|(old, _)| old != incarnation)
            {
                owing.failure =
                    Some(format!("the site '{site}' restarted before it had sent its sample"));
            }
        });
    }
}
