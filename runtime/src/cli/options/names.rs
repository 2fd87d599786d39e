//! A model's flag wins over the engine's of the same name, which then gets a prefix: `--engine-trace`.

use clap::{Arg, Command};
use serde_json::Value;

/// Begins the id of every engine flag that can yield. No field of a model has a space in its name.
const ID_PREFIX: &str = "engine ";
const PREFIX: &str = "engine-";

/// The engine's flags that cannot yield, since every file of results has them.
pub(crate) const FIXED: [&str; 2] = ["end", "seed"];

pub(super) fn yield_to(model: &Command, flag: Arg) -> Arg {
    let Some(mut name) = usual_name(&flag).map(str::to_owned) else { return flag };
    let names = |flag| Arg::get_all_aliases(flag).into_iter().flatten().chain(flag.get_long());
    while model.get_arguments().flat_map(names).any(|taken| taken == name) {
        name.insert_str(0, PREFIX);
    }
    flag.long(name)
}

/// The name of an engine flag that can yield, without any prefix.
pub(super) fn usual_name(flag: &Arg) -> Option<&str> {
    flag.get_id().as_str().strip_prefix(ID_PREFIX)
}

pub(super) fn has_yielded(flag: &Arg) -> bool {
    usual_name(flag).is_some_and(|name| flag.get_long() != Some(name))
}

/// The key of the engine's setting `name` in the configuration of a run, which always has those that have yielded.
pub(crate) fn engine_key(config: &Value, name: &str) -> String {
    Some(format!("{PREFIX}{name}")).filter(|key| config.get(key).is_some()).unwrap_or(name.into())
}

pub(crate) fn engine_setting<'a>(config: &'a Value, name: &str) -> &'a Value {
    &config[engine_key(config, name)]
}
