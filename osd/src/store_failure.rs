//! Tells the monitors why a store cannot go on, so that health names the cause and not only a down OSD.

use std::time::Duration;

use spirula_mon_client::MonClient;
use spirula_ops::mon::{OsdReport, Run};
use spirula_osdmap::OsdId;
use spirula_rocks::OpenError;

use crate::error::Fatal;

/// The exit waits no longer than this for the monitors, since the log has the cause in any case.
const REPORT_TIMEOUT: Duration = Duration::from_secs(5);

pub async fn report(monitors: &MonClient, osd: OsdId, fatal: &Fatal) {
    let cause = match fatal {
        Fatal::Store(error) => error.to_string(),
        Fatal::Restart(_) => fatal.to_string(),
        Fatal::Open(error) => match OpenError::damage(error) {
            Some(cause) => cause,
            None => return,
        },
        Fatal::Config(_)
        | Fatal::BadId(_)
        | Fatal::UnspecifiedAddress(_)
        | Fatal::Net(_)
        | Fatal::Monitor(_)
        | Fatal::History(_)
        | Fatal::Removed
        | Fatal::System(_)
        | Fatal::Panicked(_) => return,
    };
    let tell = async {
        let up_from = monitors.latest_map().await.ok()?.osd(osd)?.up_from;
        monitors.report(Run { osd, up_from }, &OsdReport::StoreFailed(cause)).await.ok()
    };
    let _ = tokio::time::timeout(REPORT_TIMEOUT, tell).await;
}
