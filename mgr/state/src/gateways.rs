//! The S3 gateways that have sent a beacon lately.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_commands::{ServiceBeacon, ServiceLeave, ServiceReport};
use spirula_ops::{Errno, Error};
use spirula_osdmap::ClientId;
use spirula_view::Gateway;

const MAX_GATEWAYS: usize = 1024;
const MAX_TEXT: usize = 1024;
/// A gateway that was killed is listed for this long.
const BEACON_GRACE: Duration = Duration::from_secs(10);

/// The last beacon of each gateway. The key is the id that its connection proved, so no gateway can speak for another.
#[derive(Default)]
pub struct Gateways(BTreeMap<ClientId, (Duration, Gateway)>);

impl Gateways {
    pub fn handle_command(
        &mut self,
        now: Duration,
        from: ClientId,
        report: &ServiceReport,
    ) -> Result<(), Error> {
        let invalid = |why: String| Error::new(Errno::EINVAL, why);
        let (ServiceReport::ServiceBeacon(ServiceBeacon { service, .. })
        | ServiceReport::ServiceLeave(ServiceLeave { service })) = report;
        if service.raw() != "s3" {
            return Err(invalid("the only service that can register is s3".to_owned()));
        }
        self.0.retain(|id, (last_beacon, _)| *id != from && now.saturating_sub(*last_beacon) <= BEACON_GRACE);
        let ServiceReport::ServiceBeacon(beacon) = report else { return Ok(()) };
        let malformed = |bad| invalid(format!("malformed beacon: {bad}"));
        let (pool, url) = (beacon.pool.required("pool"), beacon.url.required("url"));
        let gateway = Gateway { pool: pool.map_err(malformed)?, url: url.map_err(malformed)? };
        if [&gateway.pool, &gateway.url]
            .iter()
            .any(|text| text.len() > MAX_TEXT || text.contains(char::is_control))
        {
            return Err(invalid(format!(
                "a gateway's pool and URL are each one line of at most {MAX_TEXT} bytes"
            )));
        }
        if self.0.len() >= MAX_GATEWAYS {
            return Err(Error::new(Errno::ERANGE, format!("at most {MAX_GATEWAYS} gateways can register")));
        }
        self.0.insert(from, (now, gateway));
        Ok(())
    }

    pub fn alive(&self, now: Duration) -> BTreeMap<ClientId, Gateway> {
        let recent =
            self.0.iter().filter(|(_, (last_beacon, _))| now.saturating_sub(*last_beacon) <= BEACON_GRACE);
        recent.map(|(id, (_, gateway))| (*id, gateway.clone())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beacon(url: &str) -> ServiceReport {
        ServiceReport::ServiceBeacon(ServiceBeacon {
            service: "s3".into(),
            pool: "data".into(),
            url: url.into(),
        })
    }

    #[test]
    fn a_gateway_is_listed_until_it_leaves_or_falls_silent() {
        let mut gateways = Gateways::default();
        (1..=3).for_each(|id| {
            gateways.handle_command(Duration::ZERO, ClientId(id), &beacon("http://a")).unwrap()
        });
        gateways
            .handle_command(
                BEACON_GRACE,
                ClientId(1),
                &ServiceReport::ServiceLeave(ServiceLeave { service: "s3".into() }),
            )
            .unwrap();
        gateways.handle_command(BEACON_GRACE, ClientId(2), &beacon("http://a")).unwrap();
        assert!(gateways.alive(BEACON_GRACE).into_keys().eq([ClientId(2), ClientId(3)]));
        assert!(gateways.alive(BEACON_GRACE * 2).into_keys().eq([ClientId(2)]));
    }

    #[test]
    fn beacons_are_bounded_in_size_and_number() {
        let mut gateways = Gateways::default();
        let mut handle_command = |id, url: &str| {
            gateways.handle_command(BEACON_GRACE, ClientId(id), &beacon(url)).map_err(|it| it.errno)
        };
        assert_eq!(handle_command(0, "two\nlines"), Err(Errno::EINVAL));
        assert_eq!(handle_command(0, &"u".repeat(MAX_TEXT + 1)), Err(Errno::EINVAL));
        (0..MAX_GATEWAYS as u64).for_each(|id| handle_command(id, "u").unwrap());
        assert_eq!([handle_command(0, "u"), handle_command(u64::MAX, "u")], [Ok(()), Err(Errno::ERANGE)]);
    }
}
