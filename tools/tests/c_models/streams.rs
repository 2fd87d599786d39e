//! Streams that are open before the first event.

use crate::Built;
use crate::cli_support::{fails, run};

fn with_input() -> Built {
    let model = Built::of("streams.c");
    std::fs::write(model.path("input"), format!("a\n\n{}\nend", "long".repeat(100))).unwrap();
    model
}

#[test]
fn each_replication_reads_the_same_input_and_leaves_no_file_open() {
    let model = with_input();
    let mut command = std::process::Command::new("sh");
    command.args(["-c", "ulimit -n 40 && exec timeout -s KILL 100 ./model"]).current_dir(&model.0);
    let ran = run(command.env("TICKWARP_FLAGS", "--sequential --quiet --replications 20"));
    assert_eq!((ran.code, ran.out.matches("2 1 401 3 read\n").count()), (Some(0), 20), "{ran:?}");
}

#[test]
fn a_buffer_of_the_models_is_no_changed_global() {
    let model = with_input();
    let journals = ["--sequential", "--workers 2 --sync optimistic"].map(|flags| {
        let ran = run(&mut model.with_flags("", &format!("{flags} --quiet")));
        assert_eq!((ran.code, &*ran.err), (Some(0), ""), "{flags}");
        std::fs::read_to_string(model.path("journal")).unwrap()
    });
    assert!(journals[0] == journals[1] && journals[0].lines().count() == 80);
}

#[test]
fn an_event_that_closes_what_a_first_call_opened_can_run_again() {
    let ran = run(&mut with_input().with_flags("", "check"));
    assert_eq!(ran.code, Some(0), "{ran:?}");
}

#[test]
fn a_handler_cannot_seek_where_writes_wait_for_their_commit() {
    let model = with_input();
    for call in ["rewind", "ftello"] {
        fails(&mut model.with_flags(call, "--sequential"), 1, &["LP 0", &format!("{call}() cannot be used")]);
    }
}

#[test]
fn a_stream_for_update_keeps_its_number_while_first_calls_open_others() {
    let model = with_input();
    std::fs::write(model.path("ledger"), "old and some text").unwrap();
    let ran = run(&mut model.with_flags("update", "--sequential --quiet"));
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert_eq!(std::fs::read_to_string(model.path("ledger")).unwrap(), "new3012 some text");
}
