//! Tells the manager that this gateway runs, so that `status` and the disruption budgets count it.

use std::time::Duration;

use spirula_client::Pool;
use spirula_client::internal::{Admin, Internals};
use spirula_commands::{ServiceBeacon, ServiceLeave};
use tokio::time::{sleep, timeout};

const PERIOD: Duration = Duration::from_secs(2);

pub(super) struct Beacon {
    admin: Admin,
    pool: String,
    url: String,
}

impl Beacon {
    pub fn new(pool: &Pool, url: String) -> spirula_client::Result<Self> {
        Ok(Self { admin: pool.cluster().admin(), pool: pool.info()?.name, url })
    }

    /// A gateway serves just as well with no manager, so a failure is only logged, and only once in a row.
    pub async fn keep_sending(&self) {
        let beacon = ServiceBeacon {
            service: "s3".into(),
            pool: self.pool.as_str().into(),
            url: self.url.as_str().into(),
        }
        .to_json();
        let mut was_heard = true;
        loop {
            let answer = self.admin.command(&beacon).await;
            if let (Err(error), true) = (&answer, was_heard) {
                tracing::warn!("cannot register with the manager: {error}");
            }
            was_heard = answer.is_ok();
            sleep(PERIOD).await;
        }
    }

    /// Tells the manager that this gateway is stopping. An error is ignored, since the manager also notices that the
    /// beacons end.
    pub async fn leave(&self) {
        let _ = timeout(PERIOD, self.admin.command(&ServiceLeave { service: "s3".into() }.to_json())).await;
    }
}
