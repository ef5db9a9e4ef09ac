//! What version 1 wrote must open, whole, in every later release. Never write these files again.

use datafusion_sampling::live::Coordinator;

use crate::network::{Network, protocols, rows};
use crate::repeatable::DATA;
use crate::states::STATES;
use crate::support::sql::{cells, session, text};

pub const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1");

/// Each file holds one of [`STATES`] over the even rows of [`DATA`].
#[tokio::test]
async fn stored_states_merge_with_new_ones() {
    let ctx = session();
    for state in STATES {
        let file = format!("'{FOLDER}/{}.parquet'", state.split('(').next().unwrap());
        let both = format!(
            "SELECT state FROM {file} UNION ALL SELECT {state} FROM ({DATA}) WHERE id % 2 = 1"
        );
        assert_eq!(
            text(&ctx, &format!("SELECT sample_merge(state) FROM ({both})")).await,
            text(&ctx, &format!("SELECT {state} FROM ({DATA})")).await
        );
    }
}

/// Each file is a coordinator's snapshot after one site sent the first 300 of [`rows`].
#[test]
fn snapshots_restore() {
    for case in protocols() {
        let mut network = Network::new(&case.protocol, 1, 0);
        network.sites[0].push(&rows(0..300)).unwrap();
        network.sites[0].flush();
        network.settle();
        let restored = Coordinator::restore(
            &case.protocol,
            &std::fs::read(format!("{FOLDER}/{}.snapshot", case.name)).unwrap(),
        )
        .unwrap();
        assert_eq!(
            restored.answer().unwrap(),
            network.coordinator.answer().unwrap(),
            "{}",
            case.name
        );
        let state = |coordinator: &Coordinator| coordinator.state().ok().map(|state| cells(&state));
        assert_eq!(state(&restored), state(&network.coordinator), "{}", case.name);
    }
}
