//! The resource against queueing theory, and against a case that is worked out by hand.

use serde::{Deserialize, Serialize};
use tickwarp::resource::{Request, Resource, Ticket};
use tickwarp::*;

/// Independent queues with Poisson arrivals, and services of mean 1.
#[derive(Clone, Copy)]
struct Desks {
    rate: f64,
    servers: usize,
    patience: f64,
    /// In place of those arrivals: their times, priorities and patiences, with services of exactly 1.
    script: &'static [(f64, i32, f64)],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Event {
    Arrive(usize),
    Serve(usize),
    Leave,
    GiveUp(Ticket),
}

impl Model for Desks {
    type State = Resource<Event>;
    type Event = Event;

    fn lps(&self) -> usize {
        if self.script.is_empty() { 16 } else { 1 }
    }

    fn init(&self, cx: &mut Context<Self>) -> Resource<Event> {
        self.script
            .iter()
            .enumerate()
            .for_each(|(place, &(time, ..))| cx.send_at(0, time, Event::Arrive(place)));
        if self.script.is_empty() {
            cx.send(cx.lp(), 0.0, Event::Arrive(0));
        }
        Resource::by_lp(cx, "desk", self.servers)
    }

    fn handle(&self, desk: &mut Resource<Event>, event: &Event, cx: &mut Context<Self>) {
        match (event.clone(), self.script) {
            (Event::Arrive(_), []) => {
                desk.request(
                    cx,
                    Request::new(Event::Serve(0)).patience(Exponential(self.patience), Event::GiveUp),
                );
                let (to, gap) = ((cx.lp() + 1) % self.lps(), Exponential(1.0 / self.rate));
                cx.send_drawn(cx.lp(), gap, Event::Arrive(0));
                cx.send(to, 0.0, Event::Serve(1));
            }
            (Event::Serve(0), []) => cx.send_drawn(cx.lp(), &distributions::Exp1, Event::Leave),
            // This only makes Time Warp roll back.
            (Event::Serve(_), []) => {}
            (Event::Arrive(place), script) => {
                let (_, priority, patience) = script[place];
                desk.request(
                    cx,
                    Request::new(Event::Serve(place)).priority(priority).patience(patience, Event::GiveUp),
                );
                if place == 6 {
                    desk.set_capacity(cx, 3);
                }
            }
            (Event::Serve(place), _) => {
                cx.emit(format_args!("{place} at {}", cx.now()));
                cx.send(0, 1.0, Event::Leave);
            }
            (Event::Leave, _) => desk.release(cx),
            (Event::GiveUp(ticket), script) => {
                let gone = desk.give_up(cx, ticket);
                assert!(gone.is_some() && desk.give_up(cx, ticket).is_none());
                script.iter().take(1).for_each(|_| cx.emit(format_args!("{gone:?} left at {}", cx.now())));
            }
        }
    }
}

/// The mean queue and the mean of busy servers, from the balance of the birth-and-death process.
fn theory(Desks { rate, servers, patience, .. }: Desks) -> (f64, f64) {
    let (mut weight, mut all, mut queue, mut busy) = (1.0, 1.0, 0.0, 0.0);
    for present in 1..2000usize {
        let (serving, waiting) = (present.min(servers) as f64, present.saturating_sub(servers) as f64);
        weight *= rate / (serving + waiting / patience);
        (all, queue, busy) = (all + weight, queue + weight * waiting, busy + weight * serving);
    }
    (queue / all, busy / all)
}

#[track_caller]
fn assert_within(found: f64, expected: f64, share: f64) {
    assert!((found - expected).abs() <= share * expected, "{found}, not {expected}");
}

#[test]
fn it_is_an_m_m_c_queue_and_with_impatience_an_erlang_a_queue() {
    for (rate, servers, patience) in [(2.0, 3, 1e12), (0.5, 1, 1e12), (5.0, 4, 2.0), (3.0, 3, 0.5)] {
        let desks = Desks { rate, servers, patience, script: &[] };
        let found =
            Simulation::new(desks).until(60_000.0 / rate).warmup(50.0).sequential().run().unwrap().statistics;
        let (queue, busy) = theory(desks);
        assert_within(found.level("desk.queue").unwrap().average, queue, 0.03);
        assert_within(found.level("desk.busy").unwrap().average, busy, 0.01);
        let gave_up = found.count("desk.gave_up") as f64 / found.count("desk.requests") as f64;
        if patience < 1e12 {
            assert_within(gave_up, queue / patience / rate, 0.02);
        } else {
            assert_within(found.tally("desk.wait").unwrap().mean(), queue / rate, 0.03);
        }
        assert_eq!(found.groups().count(), 16);
    }
    // Erlang's C formula gives 4/9 for waiting, and so a queue of 8/9.
    assert_within(theory(Desks { rate: 2.0, servers: 3, patience: 1e12, script: &[] }).0, 8.0 / 9.0, 1e-9);
}

#[test]
fn priorities_come_first_and_the_impatient_leave() {
    let script = &[
        (0.0, 0, 0.1),
        (0.1, 0, 9.0),
        (0.2, 1, 9.0),
        (0.3, 2, 0.45),
        (0.4, 1, 9.0),
        (3.1, -1, 9.0),
        (3.5, 0, 9.0),
    ];
    let outcome = Simulation::new(Desks { rate: 0.0, servers: 1, patience: 0.0, script }).run().unwrap();
    let lines = Vec::from_iter(outcome.output.iter().map(|line| &*line.text));
    assert_eq!(
        lines,
        ["0 at 0", "Some(Serve(3)) left at 0.75", "2 at 1", "4 at 2", "1 at 3", "6 at 3.5", "5 at 3.5"]
    );
    assert_eq!((outcome.time, outcome.states[0].busy(), outcome.states[0].waiting()), (4.5, 0, 0));
}

#[test]
fn it_is_rolled_back_and_saved_with_its_state() {
    let run = || Simulation::new(Desks { rate: 5.0, servers: 4, patience: 2.0, script: &[] });
    let (file, whole) =
        (tempfile::NamedTempFile::new().unwrap(), run().until(60.0).sequential().run().unwrap());
    let first = run()
        .testbed(Testbed::new(4))
        .sync(SyncMode::Optimistic)
        .until(30.0)
        .save(file.path(), ())
        .run()
        .unwrap();
    let rest = run().resume(file.path(), ()).until(60.0).run().unwrap();
    assert!(first.stats.rollbacks > 0 && rest.states == whole.states && rest.statistics == whole.statistics);
}
