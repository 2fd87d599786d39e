use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use rand::Rng;

use super::*;
use crate::basics::random::Random;

fn event(time: f64, sender: u32) -> Event<()> {
    Event { header: Header { time: time.to_bits(), order: 1, sender, ..Header::default() }, payload: () }
}

fn delay(shape: u64, random: &mut Random) -> f64 {
    let unit: f64 = random.random();
    match shape % 7 {
        0 => -unit.ln(),
        1 => (unit * 3.0).floor(),
        2 => 0.0,
        3 if unit < 0.02 => 1e12 * unit,
        4 => 10f64.powf(unit * 600.0 - 310.0),
        5 if unit < 0.01 => -50.0,
        _ => unit * 1e-3,
    }
}

#[test]
fn gives_the_order_of_a_sorted_set_whatever_the_times() {
    for seed in 0..70 {
        let mut random = Random::new(seed, 0);
        let (mut queue, mut oracle, alive) = (Queue::new(), BTreeSet::new(), Rc::new(()));
        let (mut now, mut sends) = (0.0f64, 0);
        for phase in 0..4 {
            let population = [3, 60, 500, 3000][random.random_range(0..4)];
            let shape = if phase == 2 { random.random() } else { seed };
            for _ in 0..8000 {
                if oracle.len() < population {
                    sends += 1;
                    let time = (now + delay(shape, &mut random)).max(0.0).to_bits();
                    let header =
                        Header { time, order: random.random_range(0..9), sender: sends, ..Header::default() };
                    oracle.insert(header.key());
                    queue.push(Event { header, payload: alive.clone() });
                } else {
                    let first = oracle.pop_first().unwrap();
                    if first.sender % 8 == 0 {
                        assert!(queue.pop_before(&first, |_| ()).is_none());
                    }
                    let event = queue.pop_before(&first.next(), |_| ());
                    assert_eq!(event.unwrap().header.key(), first, "seed {seed}");
                    now = first.time();
                }
            }
            if seed % 2 == 0 {
                queue.retain(&mut |header| header.sender % 3 != 0);
                oracle.retain(|key| key.sender % 3 != 0);
            }
            if seed % 3 == 0 {
                queue.pack();
            }
            assert_eq!(queue.len(), oracle.len());
            assert_eq!(Rc::strong_count(&alive), 1 + oracle.len());
        }
        drop(queue);
        assert_eq!(Rc::strong_count(&alive), 1);
    }
}

#[test]
fn follows_a_change_of_time_scale() {
    let (mut queue, mut random) = (Queue::new(), Random::new(1, 0));
    (0..4096).for_each(|sender| queue.push(event(random.random(), sender)));
    for mean in [1.0, 1e-4, 1e4] {
        for _ in 0..200_000 {
            let header = queue.pop_before(&Key::NEVER, |_| ()).unwrap().header;
            let stretch = if header.sender % 2 == 0 { mean } else { mean * 2.0 };
            queue.push(event(header.key().time() - stretch * random.random::<f64>().ln(), header.sender));
        }
        assert!(queue.near.len() < 200, "{} events wait in the heap at mean {mean}", queue.near.len());
    }
}

#[test]
fn a_packed_queue_takes_no_more_than_its_events() {
    let heap = || crate::preempt::peek_heap_change() as f64;
    let before = heap();
    let mut queue = Queue::of((0..4000).map(|sender| event(sender.into(), sender)).collect(), Some(20.0));
    let bytes = 4000.0 * size_of::<Event<()>>() as f64;
    assert!(heap() - before > 2.0 * bytes, "the calendar is not too fine");
    queue.pack();
    queue.first();
    assert!(heap() - before < 1.1 * bytes);
}

#[test]
fn keeps_its_order_where_bucket_numbers_saturate_at_both_ends() {
    let mut queue =
        Queue::of((0..100).map(|sender| event(1.0 + f64::from(sender), sender)).collect(), Some(1e30));
    let pop = |queue: &mut Queue<()>| queue.pop_before(&Key::NEVER, |_| ()).unwrap().header.sender;
    queue.credit = isize::MAX;
    assert_eq!([pop(&mut queue), pop(&mut queue)], [0, 1]);
    assert_eq!((queue.cursor, queue.index(0)), (i64::MAX, i64::MIN));
    queue.push(event(0.0, 100));
    assert_eq!([pop(&mut queue), pop(&mut queue)], [100, 2]);
}

#[test]
fn shows_events_before_their_turn_even_at_the_start_of_a_bucket() {
    let mut random = Random::new(2, 0);
    let events = (0..4096).map(|sender| event(random.random(), sender)).collect();
    let (mut queue, shown) = (Queue::of(events, None), RefCell::new(BTreeSet::new()));
    let fetch = |header: &Header| _ = shown.borrow_mut().insert(header.sender);
    let mut unseen = 0;
    while let Some(event) = queue.pop_before(&Key::NEVER, fetch) {
        unseen += usize::from(!shown.borrow().contains(&event.header.sender));
    }
    assert!(unseen < 40, "{unseen}");
}

#[test]
fn events_that_are_due_soon_stay_out_of_the_heap() {
    let mut queue = Queue::of((0..4096).map(|sender| event(sender.into(), sender)).collect(), None);
    queue.first();
    [3.5, 1.5, 2.5].into_iter().for_each(|time| queue.push(event(time, 9000)));
    queue.first();
    assert!(queue.near.is_empty());
    let times = [(); 7].map(|()| queue.pop_before(&Key::NEVER, |_| ()).unwrap().header.key().time());
    assert_eq!(times, [0.0, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5]);
}
