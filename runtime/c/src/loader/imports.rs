//! What a linked model takes from libraries, and what `tickwarp cc` has to say of it.

use elf::ElfBytes;
use elf::endian::AnyEndian;

const SAFE: &str = include_str!("safe_imports.txt");

/// The names that an object file defines, or else those that it leaves to others.
pub(crate) fn names(object: &[u8], defined: bool) -> Vec<&str> {
    let file = ElfBytes::<AnyEndian>::minimal_parse(object).ok();
    // A stripped model has only its dynamic symbols.
    let table = file.and_then(|file| file.symbol_table().ok()?.or(file.dynamic_symbol_table().ok()?));
    let Some((table, names)) = table else { return Vec::new() };
    let wanted = table.iter().filter(|symbol| {
        if defined { symbol.st_size > 0 && !symbol.is_undefined() } else { symbol.is_undefined() }
    });
    wanted.filter_map(|symbol| names.get(symbol.st_name as usize).ok()?.split('@').next()).collect()
}

fn is_safe(name: &str) -> bool {
    let is_listed = |name: &str| {
        SAFE.lines()
            .filter(|line| !line.starts_with('#'))
            .flat_map(str::split_whitespace)
            .any(|safe| safe == name)
    };
    let name = name.strip_prefix("__isoc23_").unwrap_or(name);
    let plain = [Some(name), name.strip_suffix(['f', 'l'])].into_iter().flatten();
    name.is_empty() || plain.flat_map(|name| [Some(name), name.strip_prefix('c')]).flatten().any(is_listed)
}

/// The warnings for a `model` that has been linked with no function wrapped. Our own C wraps or uses those that are `known`.
pub(crate) fn warnings(model: &[u8], known: &[&str]) -> Vec<String> {
    let (mut unknown, mut warnings) = (names(model, false), Vec::new());
    let has = |end: &str| unknown.iter().any(|name| name.ends_with(end));
    if (has("pthread_create") || has("thrd_create")) && (has("_lock") || has("_wrlock")) {
        warnings.push(
            "in a parallel run, a lock that an event takes does not exclude the model's own threads".into(),
        );
    }
    unknown.retain(|name| !known.contains(name) && !is_safe(name));
    unknown.sort_unstable();
    unknown.dedup();
    if !unknown.is_empty() {
        warnings.push(format!(
            "tickwarp does not know {}\n  advice: An event must not use any that keeps a state, allocates, takes a lock or \
             has an effect outside the LP. `check` finds most that do.",
            unknown.join(", ")
        ));
    }
    warnings
}
