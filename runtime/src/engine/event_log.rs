//! The log of chosen LPs' events, for debugging. Only the sequential executor keeps it, so no other pays for it.

use std::any::Any;
use std::ops::RangeInclusive;

use crate::basics::error::{Error, NameOf, lp_label};
use crate::basics::event::{Header, Key};
use crate::basics::text::matches_pattern;
use crate::model::outcome::Output;
use crate::model::rows::pack_line;

#[derive(Clone)]
pub(crate) struct EventLog {
    /// Each is a number, a range such as `3-7`, or a name in which `*` stands for any text.
    pub lps: Vec<String>,
    pub span: RangeInclusive<f64>,
    /// Formats an event or a state of the model.
    pub show: fn(&dyn Any) -> String,
}

impl EventLog {
    /// Whether each LP is chosen.
    pub fn choose(&self, lps: usize, name_of: &NameOf) -> Result<Vec<bool>, Error> {
        let mut is_chosen = vec![false; lps];
        for word in self.lps.iter().map(|word| word.trim()) {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let is_meant = |&lp: &usize| match first.parse::<usize>().ok().zip(last.parse().ok()) {
                Some((first, last)) => (first..=last).contains(&lp),
                None => matches_pattern(&name_of(lp).unwrap_or_default(), word),
            };
            if (0..lps).filter(is_meant).map(|lp| is_chosen[lp] = true).count() == 0 {
                let example =
                    name_of(0).map_or(String::new(), |name| format!(", and LP 0 is named {name:?}"));
                let cause = format!("there is no LP {word:?}; the numbers go from 0 to {}{example}", lps - 1);
                return Err(Error::setting("log-events", cause));
            }
        }
        Ok(is_chosen)
    }

    pub fn start(&self) -> Key {
        Key::before(*self.span.start())
    }

    pub fn line(&self, header: &Header, event: &str, state: &dyn Any, name_of: &NameOf) -> Output {
        let label = |lp: u32| lp_label(lp as usize, name_of(lp as usize).as_deref());
        let sender = match () {
            _ if header.is_of_global_step() => "the global step".into(),
            _ if header.timer != 0 => "a timer".into(),
            _ => label(header.sender),
        };
        let (time, state) = (header.key().time(), (self.show)(state));
        let text = pack_line(format!("{time} {} from {sender}: {event} -> {state}", label(header.to)));
        Output { time, lp: header.to as usize, text }
    }
}
