//! Events, and the total order in which they commit.

use serde::{Deserialize, Serialize};

use tickwarp_asm::cpu::in_register;

/// The low bits of [`Key::order`], which [`tie_order`] fills. The zero-delay depth is above them.
pub(crate) const SEND_BITS: u32 = 44;

/// The lowest of those bits, which hold the sender's count of sends whatever the priority.
pub(crate) const COUNT_BITS: u32 = SEND_BITS - 9;

/// Sorts by priority, and then by the sender's count of sends. The default priority has half of all
/// values, so that its count takes days to wrap.
#[inline(always)]
pub(crate) fn tie_order(priority: i8, sent: u64) -> u64 {
    let (class, count_bits) = match i64::from(priority) {
        0 => (128, SEND_BITS - 1),
        early @ 1.. => (128 - early, COUNT_BITS),
        late => (383 - late, COUNT_BITS),
    };
    ((class as u64) << COUNT_BITS) + (sent & ((1 << count_bits) - 1))
}

/// The longest chain of events that may follow one another without time advancing.
pub(crate) const MAX_DEPTH: u64 = 1_000_000;

/// An event's position in the total order. No part of the key depends on the schedule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Key {
    /// The bits of a non-negative `f64`, which sort as the number does.
    pub time: u64,
    /// The zero-delay depth, then the [`tie_order`]. Only `init` has 0.
    pub order: u64,
    pub sender: u32,
}

impl Key {
    pub const FIRST: Self = Self { time: 0, order: 0, sender: 0 };
    /// After every event.
    pub const NEVER: Self = Self { time: f64::INFINITY.to_bits(), order: 0, sender: 0 };

    /// The key of an LP's `init`: before every event.
    pub fn of_init(lp: u32) -> Self {
        Self { sender: lp, ..Self::FIRST }
    }

    /// After every event at or before `time`.
    pub fn after(time: f64) -> Self {
        Self { time: time.to_bits(), order: u64::MAX, sender: 0 }.min(Self::NEVER)
    }

    /// Before every event at or after `time`.
    pub fn before(time: f64) -> Self {
        Self { time: time.to_bits(), ..Self::FIRST }
    }

    /// How many zero delays in a row led to the event.
    pub fn depth(self) -> u32 {
        (self.order >> SEND_BITS) as u32
    }

    /// After every event of this time and depth, and at or before all that they can send.
    pub fn next_depth(self) -> Self {
        Self { time: self.time, order: u64::from(self.depth() + 1) << SEND_BITS, sender: 0 }
    }

    /// The lowest key above this one.
    pub fn next(self) -> Self {
        Self { sender: self.sender + 1, ..self }
    }

    pub fn time(self) -> f64 {
        f64::from_bits(self.time)
    }
}

/// An event without its payload. A header identifies one send, so it also serves as the anti-message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Header {
    pub time: u64,
    pub order: u64,
    pub sender: u32,
    /// The receiver: its LP number when sent, and its slot (see `partition`) once routed.
    pub to: u32,
    /// Tells a cancelled send from its replacement, which has the same key. Outside Time Warp
    /// nothing is cancelled, and a shard keeps the receiver's index among its LPs here.
    pub attempt: u32,
    /// The tag of the timer that sent the event, or 0. Such an event stays with its LP, whose record tells a saved run.
    #[serde(skip)]
    pub timer: u32,
}

impl Header {
    /// The header under which an LP's `init` runs.
    pub fn of_init(lp: u32) -> Self {
        Self { sender: lp, to: lp, ..Self::default() }
    }

    /// The header of a global step's `nth` send, from 1. Its order is below that of any priority.
    pub fn of_global_step(time: f64, nth: u64, to: u32) -> Self {
        Self { time: time.to_bits(), order: nth, ..Self::of_init(to) }
    }

    pub fn is_of_global_step(&self) -> bool {
        (1..tie_order(i8::MAX, 0)).contains(&self.order)
    }

    /// Copies a header that was just written, avoiding a store-forwarding stall. See [`in_register`].
    #[inline(always)]
    pub fn word_by_word(&self) -> Self {
        let narrow = |value: u32| in_register(value.into()) as u32;
        Self {
            time: in_register(self.time),
            order: in_register(self.order),
            sender: narrow(self.sender),
            to: narrow(self.to),
            attempt: narrow(self.attempt),
            timer: narrow(self.timer),
        }
    }

    #[inline]
    pub fn key(&self) -> Key {
        Key { time: self.time, order: self.order, sender: self.sender }
    }

    /// `self.key() < key`, with the one comparison that nearly always decides it first.
    #[inline]
    pub fn is_before(&self, key: &Key) -> bool {
        self.time < key.time || (self.time == key.time && (self.order, self.sender) < (key.order, key.sender))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Event<E> {
    pub header: Header,
    pub payload: E,
}

impl<E> Event<E> {
    #[cfg(feature = "cli")]
    pub fn map<T>(self, change: impl FnOnce(E) -> T) -> Event<T> {
        Event { header: self.header, payload: change(self.payload) }
    }

    #[inline(always)]
    pub fn word_by_word(self) -> Self {
        Self { header: self.header.word_by_word(), payload: self.payload }
    }
}

/// What one worker sends to another. Each pair of workers keeps its messages in order.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message<E> {
    Event(Event<E>),
    Anti(Header),
}

impl<E> Message<E> {
    pub fn header(&self) -> &Header {
        match self {
            Self::Event(event) => &event.header,
            Self::Anti(header) => header,
        }
    }
}

/// No send from `now` on, under a declared `lookahead`, is for an earlier time. It allows for the rounding of times on a grid.
#[inline]
pub(crate) fn earliest_arrival(now: f64, lookahead: f64) -> f64 {
    (now + lookahead) * (1.0 - 4.0 * f64::EPSILON)
}
