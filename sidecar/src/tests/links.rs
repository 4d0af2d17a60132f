//! How soon the operator hears of a cut link. The clock is simulated.

use std::time::Duration;

use ebb_core::format::Version;
use ebb_core::id::NodeId;
use ebb_protocol::calls::control::Poll;
use ebb_protocol::tls::Identity;

use super::cluster::{self, Cut};

/// The default of `repair.failoverAfter`. The operator fails one end over once a complaint has lasted so long.
const FAILOVER_AFTER: Duration = Duration::from_secs(10);
/// The longest that a node may take to send its next ping.
const NOTICE_DELAY: Duration = Duration::from_secs(2);

#[tokio::test(start_paused = true)]
async fn a_cut_link_is_reported_in_time_for_a_failover_though_no_request_uses_it() {
    for cut in [Cut::Dropped, Cut::Refused] {
        let hosts = cluster::start(Version::V2).await;
        hosts[0].run(|objects| async move { objects.create_bucket("logs").await }).await.unwrap();
        hosts[1].cut_links(cut);
        tokio::time::sleep(FAILOVER_AFTER + NOTICE_DELAY).await;

        let report = cluster::link(&hosts, Identity::Operator, NodeId(0)).call(&Poll).await.unwrap();
        let complaints = report.symptoms.unwrap().complaints;
        let [complaint] = &complaints[..] else { panic!("{cut:?}: {complaints:?}") };
        assert_eq!(complaint.about, NodeId(1));
        assert!(complaint.lasted >= FAILOVER_AFTER && !complaint.is_easing, "{cut:?}: {complaint:?}");
    }
}
