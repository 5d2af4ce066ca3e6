//! Kills a client in the middle of an operation, and compares what is left with a model.
//! The tests on a real cluster use this too.

pub mod action;
mod model;
mod mortal;

use std::sync::Arc;

pub use action::{Action, observe};
pub use model::Model;
pub use mortal::Mortal;
use spirula_fs::{Backend, CheckReport, FileSystem, Settings};

pub async fn join(backend: Arc<dyn Backend>) -> FileSystem {
    FileSystem::join(backend, Settings::default()).await.unwrap()
}

pub fn assert_at_rest(report: &CheckReport, context: &str) {
    assert!(report.problems.is_empty(), "{context}: {report:#?}");
    assert_eq!((report.intents, report.orphans), (0, 0), "{context}");
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Survived,
    Undone,
    Finished,
}

/// One client does the action and purges, and dies after so many writes. A second one evicts it, and may
/// die too. A third evicts both. The model follows whichever outcome the tree shows.
pub async fn trial(
    connect: impl AsyncFn() -> Arc<dyn Backend>,
    model: &mut Model,
    action: &Action,
    (writes, rescue_writes): (usize, usize),
    seed: u64,
) -> Fate {
    let context = format!("seed {seed}: {action:?}, killed after {writes} and {rescue_writes} writes");
    let (first, second) = (Mortal::new(connect().await, seed), Mortal::new(connect().await, !seed));
    let victim = join(first.clone()).await;
    let (mut after, mut answer) = (model.clone(), None);
    let expected = after.apply(action);
    let work = async {
        answer = Some(action.perform(&victim).await.map_err(|error| error.errno));
        victim.close().await.unwrap();
    };
    let died = first.live_for(writes, work).await;
    assert!(answer.is_none_or(|answer| answer == expected), "{context}: {answer:?}, and not {expected:?}");

    let fs = join(connect().await).await;
    if died {
        let report = spirula_fs::check(connect().await).await.unwrap();
        assert!(report.problems.is_empty(), "{context}, before recovery: {report:#?}");
        let rescuer = join(second.clone()).await;
        let rescue = async {
            rescuer.evict(victim.id()).await.unwrap();
            rescuer.close().await.unwrap();
        };
        if second.live_for(rescue_writes, rescue).await {
            fs.evict(rescuer.id()).await.unwrap();
            fs.evict(victim.id()).await.unwrap();
        }
        first.haunt().await;
        second.haunt().await;
    }
    let seen = observe(&fs).await;
    fs.close().await.unwrap();
    assert_at_rest(&spirula_fs::check(connect().await).await.unwrap(), &context);

    if seen == after.view() {
        *model = after;
        return if died { Fate::Finished } else { Fate::Survived };
    }
    assert!(answer.is_none(), "{context}: it returned, but left {seen:#?} and not {:#?}", after.view());
    if seen != model.view() {
        model.overwrite(action);
    }
    assert_eq!(seen, model.view(), "{context}");
    Fate::Undone
}
