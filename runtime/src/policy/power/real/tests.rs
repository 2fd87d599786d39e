use super::super::linux::tree::Tree;
use super::*;
use crate::basics::settings::Governor;

fn start(tree: &Tree, settings: &Settings) -> Result<RealPower, Error> {
    RealPower::start(&Machine::at(tree.root()), settings, &[0, 1], vec![false; 2]).map(Option::unwrap)
}

fn governed() -> Settings {
    Settings { governor: Some(Governor::Hybrid), ..Settings::default() }
}

fn capped(watts: f64) -> Settings {
    Settings { power_cap: Some(watts), ..Settings::default() }
}

fn unavailable(result: Result<RealPower, Error>) -> String {
    match result.err() {
        Some(Error::Unavailable(message)) => message,
        other => panic!("{other:?}"),
    }
}

fn second_core_wastes() -> Vec<Activity> {
    [0, 90].map(|undone| Activity { executed: 100, undone, ..Activity::default() }).into()
}

#[test]
fn a_governor_acts_once_an_interval_and_reports_the_energy() {
    let tree = Tree::acpi(&[&[0], &[1]]).with_rapl();
    let before = tree.settings();
    let mut power = start(&tree, &governed()).unwrap();
    tree.add_energy(700_000);
    power.begin().unwrap();
    let began = power.stepped;
    power.poll(began + Duration::from_millis(99), second_core_wastes).unwrap();
    assert_eq!(tree.get(1, "scaling_setspeed"), "2200000");
    power.poll(began + Duration::from_millis(100), second_core_wastes).unwrap();
    assert_eq!([0, 1].map(|cpu| tree.get(cpu, "scaling_setspeed")), ["2800000", "1500000"]);
    tree.add_energy(2_500_000);
    let mut stats = Stats::default();
    power.finish(&mut stats).unwrap();
    assert_eq!((stats.measured_joules, stats.final_mhz), (Some(2.5), vec![2800, 1500]));
    assert_eq!(tree.settings(), before);
}

#[test]
fn a_governor_without_rapl_reports_no_energy() {
    let mut stats = Stats::default();
    start(&Tree::acpi(&[&[0], &[1]]), &governed()).unwrap().finish(&mut stats).unwrap();
    assert_eq!((stats.measured_joules, stats.final_mhz), (None, vec![2200, 2200]));
}

#[test]
fn each_option_names_what_is_missing_and_changes_nothing() {
    let bare = Tree::empty();
    assert!(unavailable(start(&bare, &governed())).contains("no cpufreq"));
    let both = unavailable(start(&bare, &capped(30.0)));
    assert!(both.contains("no cpufreq") && both.contains("no RAPL"), "{both}");
    assert_eq!(bare.root().read_dir().unwrap().count(), 0);

    let tree = Tree::acpi(&[&[0], &[1]]);
    let before = tree.settings();
    assert!(unavailable(start(&tree, &capped(30.0))).contains("no RAPL"));
    let unpinned = RealPower::start(&Machine::at(tree.root()), &governed(), &[], vec![false; 2]);
    assert!(unavailable(unpinned.map(Option::unwrap)).contains("a CPU for each worker"));
    let tree = tree.with_rapl();
    assert!(unavailable(start(&tree, &capped(30.0))).contains("do not advance"));
    assert_eq!(tree.settings(), before);
}

#[test]
fn a_cap_below_the_measured_floor_is_refused() {
    let tree = Tree::acpi(&[&[0], &[1]]).with_rapl();
    let before = tree.settings();
    let error = tree.drawing(20.0, || start(&tree, &capped(0.01))).err().unwrap();
    assert!(
        matches!(&error, Error::Setting { reason, .. } if reason.contains("W that this machine")),
        "{error}"
    );
    assert_eq!(tree.settings(), before);
}

#[test]
fn a_cap_follows_the_meter_up_and_down() {
    let tree = Tree::pstate(&[&[0], &[1]]).with_rapl();
    let mut power = tree.drawing(1.0, || start(&tree, &capped(50.0))).unwrap();
    assert_eq!(tree.get(0, "scaling_max_freq"), "800000");
    let mut now = power.metered;
    let mut settle = |static_watts: f64| {
        let ghz = || tree.get(1, "scaling_max_freq").parse::<f64>().unwrap() / 1e6;
        for _ in 0..40 {
            tree.add_energy(((static_watts + 10.0 * ghz() * ghz()) * 1e5) as u64);
            now += Duration::from_millis(100);
            power.poll(now, second_core_wastes).unwrap();
        }
        ghz()
    };
    assert!((1.9..=2.1).contains(&settle(10.0)));
    // Another program starts to draw 30 W.
    assert!((0.9..=1.1).contains(&settle(40.0)));
}
