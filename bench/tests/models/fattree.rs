//! The fat tree, driven by files of flows whose outcome can be worked out, and the reading of such files.

use tempfile::NamedTempFile;
use tickwarp::{EndReason, Error, Tally};
use tickwarp_bench::models::FatTree;

use crate::{Run, assert_near, build, number, run};

/// With the default links, the time that each link of its path adds to a segment and its ack.
const LINK_ROUND_TRIP_US: f64 = 1.2 + 0.032 + 2.0;

fn file(contents: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    file
}

/// Runs these flows among 16 hosts until nothing is left to do.
fn replay(flows: impl AsRef<[u8]>, flags: &str) -> Run {
    let file = file(flows.as_ref());
    let run = run::<FatTree>(&format!("--k 4 --flows {} {flags}", file.path().display()), 1e10);
    assert_eq!(run.end_reason, EndReason::Drained);
    run
}

fn times(run: &Run) -> &Tally {
    run.statistics.tally("fct_us").unwrap()
}

#[test]
fn a_lone_segment_takes_one_round_trip() {
    // Under one edge switch, in one pod, and across the core.
    for (dst, links) in [(1, 2.0), (2, 4.0), (15, 6.0)] {
        let run = replay(format!("500,0,{dst},1460"), "");
        assert_near(times(&run).mean(), links * LINK_ROUND_TRIP_US, 1e-9);
    }
}

#[test]
fn a_lone_flow_fills_its_link() {
    let run = replay("0,0,1,1460000", "");
    assert_near(times(&run).mean(), 999.0 * 1.2 + 2.0 * LINK_ROUND_TRIP_US, 1e-9);
    assert!(run.statistics.tally("mice_fct_us").is_none());
    // No timer is left to prolong the run.
    assert_near(run.time, 1e3 * times(&run).max(), 1e-9);
}

#[test]
fn every_pair_of_hosts_has_a_shortest_path_and_every_core_is_used() {
    let pairs =
        (0..16).flat_map(|src| (1..16).map(move |ahead| format!("0,{src},{},1\n", (src + ahead) % 16)));
    let run = replay(pairs.collect::<String>(), "");
    assert_eq!([times(&run).count(), run.statistics.count("drops")], [240, 0]);
    // From each host, one other is 1 switch away, two are 3 away and twelve are 5. Acks double that.
    assert_eq!(run.get("forwarded"), 2.0 * 16.0 * (1.0 + 2.0 * 3.0 + 12.0 * 5.0));
    let cores: Vec<f64> = run.states[32..].iter().map(|core| number(&core["Switch"]["forwarded"])).collect();
    assert_eq!(cores.iter().sum::<f64>(), 2.0 * 16.0 * 12.0);
    assert!(cores.iter().all(|&packets| packets > 64.0), "{cores:?}");
}

#[test]
fn every_flow_gets_through_an_incast() {
    let run = replay((1..16).map(|src| format!("0,{src},0,146000\n")).collect::<String>(), "--buffer 8");
    assert_eq!((times(&run).count(), run.get("unfinished")), (15, 0.0));
    for figure in ["drops", "retransmits", "timeouts"] {
        assert!(run.statistics.count(figure) > 0, "{figure}");
    }
    // All 1500 segments had to cross the last link.
    assert!(times(&run).max() > 1500.0 * 1.2);
}

#[test]
fn flows_arrive_at_the_offered_load() {
    let run = run::<FatTree>("--k 4 --load 0.1", 400e6);
    // The mean flow has 118,500 bytes, and a tenth of a link is one bit a nanosecond.
    assert_near(times(&run).count() as f64 + run.get("unfinished"), 16.0 * 400e6 / (8.0 * 118_500.0), 0.04);
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let plain = "start_ns,src,dst,bytes\n0,1,2,3000\n70,3,15,50000\n";
    let expected = replay(plain, "");
    assert_eq!(times(&expected).count(), 2);
    let texts = [
        "0,1,2,3000\n70,3,15,50000",
        "\u{feff}0,1,2,3000\r\n70,3,15,50000\r\n",
        "\u{feff}\r\n Start_ns, SRC, dst, bytes \r\n\r\n 0 , 1,2,\t3000\r\n  \r\n70,3,15,50000,\r\n,,,\r\n",
        "\"start_ns\";\"src\";\"dst\";\"bytes\"\r0;1;2;\"3000\"\r70;3;15;50000",
        "bytes\tdst\tstart_ns\tsrc\n3000\t2\t0\t1\n50000\t15\t70\t3\n",
        "start_ns,src,note,dst,bytes\n0.0,1,\"a, b; c\",2,3e3\n7.0e+01,3,,15,50000\n",
    ];
    let utf16 = |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{plain}").encode_utf16().flat_map(unit).collect();
    let files = texts.map(Vec::from).into_iter().chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]);
    for contents in files {
        let run = replay(&contents, "");
        let is_same = run.statistics == expected.statistics && run.states == expected.states;
        assert!(is_same, "{:?}", String::from_utf8_lossy(&contents));
    }
}

#[test]
fn a_bad_file_is_refused_by_name_and_line() {
    let cases: [(&[u8], &str); 17] = [
        (b"", "holds no flows"),
        (b"start_ns,src,dst,bytes\n", "holds no flows"),
        (b"O,1,2,3000\n0,1,2,3000", "line 1: start_ns must be"),
        (b"start_us,src,dst,bytes\n0,1,2,3000", "line 1: \"start_us,src,dst,bytes\" is neither"),
        (b"0,1,2,3000\nstart_ns,src,dst,bytes", "line 2: start_ns must be"),
        (b"\r\n\r\n0,16,2,3000", "line 3: src must be a whole number from 0 to 15"),
        (b"0,1,-2,3000", "line 1: dst must be"),
        (b"0,1,2,0", "line 1: bytes must be a whole number from 1"),
        (b"0,1,2,18446744073709551615", "line 1: bytes must be"),
        (b"0;1;2;3,000", "line 1: bytes must be"),
        (b"0,1,2,3,000", "line 1: expected 4 fields"),
        (b"1700000000000000000,1,2,3000", "line 1: start_ns must be"),
        (b"0\0,\x001\0", "line 1: this is not UTF-8"),
        (b"0;1;2;3.000", "line 1: bytes must be"),
        (b"0.5,1,2,3000", "line 1: start_ns must be"),
        (b"0,1,2,3000\n0,1,2", "line 2: expected 4 fields"),
        (b"start_ns,src,dst,bytes,src\n0,1,2,3000,4", "one each of"),
    ];
    let assert_refused = |path: &str, cause: &str| match build::<FatTree>(&format!("--k 4 --flows {path}")) {
        Err(Error::Setting { name, reason, .. }) => {
            assert!(name == "flows" && reason.contains(path) && reason.contains(cause), "{cause}: {reason}")
        }
        other => panic!("{cause}: {other:?}"),
    };
    for (contents, cause) in cases {
        assert_refused(file(contents).path().to_str().unwrap(), cause);
    }
    let folder = tempfile::tempdir().unwrap();
    assert_refused(folder.path().join("missing.csv").to_str().unwrap(), "cannot read");
}
