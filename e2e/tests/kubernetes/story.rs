use ebb_e2e::kubernetes::Kubernetes;
use ebb_e2e::site::Site;
use ebb_e2e::story;

#[test]
#[ignore = "the upgrade test tells it too: `make kubernetes-existing` and `make metrics` run it on a new pool"]
fn the_story() {
    let site = Kubernetes::new(&[]);
    let monitoring = std::env::var_os("EBB_TEST_IMAGE").is_none().then(ebb_e2e::monitoring::Monitoring::start);
    story::the_story(&site);
    site.until("pool/lake", "has a new spare on the free machine", |it| it["status"]["nodes"][7]["state"] == "Asleep");
    match monitoring {
        Some(monitoring) => monitoring.check(&site.namespace),
        None => eprintln!("NOT TESTED: the dashboards, since this cluster's pods cannot be scraped from here"),
    }
}

#[test]
#[ignore = "`make kubernetes-losses` runs it, and `make embedded` tells the same story"]
fn a_loss_while_staged() {
    story::a_loss_while_staged(&Kubernetes::new(&[]));
}

#[test]
#[ignore = "`make kubernetes-losses` runs it, and `make embedded` tells the same story"]
fn two_losses_and_two_spares() {
    story::two_losses_and_two_spares(&Kubernetes::new(&[]));
}

#[test]
fn two_losses_and_one_spare() {
    // With an eighth volume, the used spare would be replaced.
    story::two_losses_and_one_spare(&Kubernetes::new(&["1", "n1", "n2", "n3", "n4", "n5", "n6", "n7"]));
}
