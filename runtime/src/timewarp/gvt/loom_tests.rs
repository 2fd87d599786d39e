//! Every interleaving of the mailbox and of a GVT round that loom can produce.

use std::sync::atomic::Ordering::Relaxed;

use loom::sync::Arc;
use loom::sync::atomic::AtomicBool;
use loom::thread;

use super::{GvtResult, Phase, Report, Rounds};
use crate::basics::event::{Event, Header, Key, Message};
use crate::timewarp::mailbox::{Batch, Mailbox, earliest_in};

fn check(body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(body);
}

fn batch(time: u64) -> Batch<()> {
    let header = Header { time, order: 1, sender: 0, ..Header::default() };
    Batch::new(vec![Message::Event(Event { header, payload: () })])
}

fn drain(mailbox: &Mailbox<()>) -> Vec<u64> {
    let mut times = Vec::new();
    mailbox.drain(|batch| times.push(earliest_in(&batch).time));
    times
}

#[test]
fn loom_mail_arrives_once_in_order_and_never_behind_a_quiet_alarm() {
    [0, 1].into_iter().for_each(check_two_senders);
}

fn check_two_senders(other_lane: usize) {
    check(move || {
        let mailbox = Arc::new(Mailbox::new());
        let senders = [(0, vec![2, 1]), (other_lane, vec![3])].map(|(sender, times)| {
            let mailbox = mailbox.clone();
            thread::spawn(move || times.into_iter().for_each(|time| _ = mailbox.post(sender, batch(time))))
        });
        let mut times = drain(&mailbox);
        senders.into_iter().for_each(|sender| sender.join().unwrap());
        if mailbox.alarm.is_raised() {
            times.extend(drain(&mailbox));
        }
        assert_eq!(times.len(), 3);
        times.retain(|&time| time != 3);
        assert_eq!(times, [2, 1]);
    });
}

#[test]
fn loom_one_sender_rings_for_an_undercut_event() {
    check(|| {
        let mailbox = Arc::new(Mailbox::new());
        mailbox.alarm.arm_doorbell(5);
        let senders = [3, 4, 9].map(|time| {
            let mailbox = mailbox.clone();
            thread::spawn(move || mailbox.post(0, batch(time)))
        });
        let rang = senders.map(|sender| sender.join().unwrap());
        assert!(rang[0] != rang[1] && !rang[2]);
    });
}

#[test]
fn loom_whoever_quiets_an_alarm_sees_what_its_senders_did_even_if_it_was_forced_since() {
    check(|| {
        let shared = Arc::new((Mailbox::new(), AtomicBool::new(false)));
        let (for_sender, for_watchdog) = (shared.clone(), shared.clone());
        let sender = thread::spawn(move || {
            for_sender.1.store(true, Relaxed);
            for_sender.0.post(0, batch(1));
        });
        let watchdog = thread::spawn(move || for_watchdog.0.alarm.force());
        let (mailbox, has_sent) = &*shared;
        mailbox.alarm.reset();
        let is_seen = has_sent.load(Relaxed);
        [sender, watchdog].into_iter().for_each(|other| other.join().unwrap());
        assert!(is_seen || mailbox.alarm.is_raised());
    });
}

#[test]
fn loom_a_message_that_races_with_the_start_of_an_event_is_seen_or_rings() {
    check(|| {
        let mailbox = Arc::new(Mailbox::new());
        let for_sender = mailbox.clone();
        let sender = thread::spawn(move || for_sender.post(0, batch(3)));
        mailbox.alarm.arm_doorbell(5);
        let is_seen = mailbox.alarm.is_raised();
        assert!(sender.join().unwrap() || is_seen);
    });
}

fn report(rounds: &Rounds, worker: usize, time: u64) {
    if let Some(merged) =
        rounds.report(worker, Report { earliest: Key { time, ..Key::FIRST }, ..Report::default() })
    {
        rounds.close(GvtResult { gvt: merged.earliest, ..GvtResult::START });
    }
}

#[test]
fn loom_gvt_covers_a_message_that_races_with_the_round() {
    check(|| {
        let shared = Arc::new((Rounds::new(2), Mailbox::new()));
        let for_sender = shared.clone();
        let sender = thread::spawn(move || {
            let (rounds, mailbox) = &*for_sender;
            mailbox.post(0, batch(3));
            let is_open = rounds.phase_after_posting().is_open();
            if is_open {
                report(rounds, 1, 3);
            }
            is_open
        });
        let (rounds, mailbox) = &*shared;
        assert!(rounds.open(Phase::default()));
        rounds.before_draining();
        report(rounds, 0, drain(mailbox).first().copied().unwrap_or(20));
        if !sender.join().unwrap() {
            report(rounds, 1, 10);
        }
        assert!(!rounds.phase().is_open());
        assert_eq!(rounds.result().gvt.time, 3);
    });
}

#[test]
fn loom_a_round_opens_once_and_its_verdict_is_seen_with_its_end() {
    check(|| {
        let rounds = Arc::new(Rounds::new(2));
        let take_part = |rounds: &Rounds, time| {
            let opened = rounds.open(Phase::default());
            report(rounds, time as usize - 1, time);
            assert!(
                rounds.phase().is_open()
                    || rounds.phase() == Phase::default()
                    || rounds.result().gvt.time == 1
            );
            opened
        };
        let other = rounds.clone();
        let other = thread::spawn(move || take_part(&other, 1));
        assert_ne!(take_part(&rounds, 2), other.join().unwrap());
    });
}

#[test]
fn loom_a_forced_alarm_stays_raised_for_as_long_as_a_handler_would_give_way() {
    check(|| {
        let shared = Arc::new((Mailbox::<()>::new(), AtomicBool::new(false)));
        let other = shared.clone();
        let controller = thread::spawn(move || {
            other.1.store(true, Relaxed);
            other.0.alarm.force();
        });
        let (Mailbox { alarm, .. }, is_aborted) = &*shared;
        alarm.reset();
        let is_seen = is_aborted.load(Relaxed);
        controller.join().unwrap();
        let gives_way = alarm.watched_words().map(|word| word == 0);
        assert!(is_seen || gives_way == [true; 2]);
        assert_eq!(alarm.is_raised(), gives_way.contains(&true));
    });
}
