//! A ticket lock, by which the cores of a shared queue take their turns in order and seldom sleep.
//!
//! It stands in front of the worker's mutex, which still guards the data and tells of a panic. So a core that has waited
//! for long can go on without its turn, and sleep on the mutex.

use std::sync::atomic::Ordering::Relaxed;

use crate::basics::sharing::AtomicU64;

/// A turn seldom outlasts this many spins. After them the holder may be writing output, or the next core lack a CPU.
const MOST_SPINS: u32 = 2000;

#[derive(Default)]
pub(super) struct TicketLock {
    next: AtomicU64,
    /// The turns that have ended.
    served: AtomicU64,
}

pub(super) struct TicketGuard<'a>(&'a TicketLock);

impl TicketLock {
    pub fn acquire(&self) -> TicketGuard<'_> {
        self.acquire_within(MOST_SPINS)
    }

    fn acquire_within(&self, spins: u32) -> TicketGuard<'_> {
        let own = self.next.fetch_add(1, Relaxed);
        (0..spins).take_while(|_| self.served.load(Relaxed) < own).for_each(|_| std::hint::spin_loop());
        TicketGuard(self)
    }
}

impl Drop for TicketGuard<'_> {
    fn drop(&mut self) {
        self.0.served.fetch_add(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_come_in_the_order_of_arrival() {
        let lock = TicketLock::default();
        let order = std::sync::Mutex::new(Vec::new());
        std::thread::scope(|scope| {
            let _first = lock.acquire();
            for arrival in 1..=3 {
                let (lock, order) = (&lock, &order);
                scope.spawn(move || {
                    let _ticket = lock.acquire_within(u32::MAX);
                    order.lock().unwrap().push(arrival);
                });
                while lock.next.load(Relaxed) != arrival + 1 {
                    std::thread::yield_now();
                }
            }
            order.lock().unwrap().push(0);
        });
        assert_eq!(*order.lock().unwrap(), [0, 1, 2, 3]);
    }

    #[test]
    fn a_core_gives_up_waiting_for_its_turn_and_later_turns_still_come() {
        let lock = TicketLock::default();
        drop([lock.acquire(), lock.acquire()]);
        assert_eq!([&lock.next, &lock.served].map(|count| count.load(Relaxed)), [2, 2]);
    }
}
