//! What a linked model takes from libraries, and what `tickwarp cc` has to say of it.

use elf::ElfBytes;
use elf::endian::AnyEndian;

const SAFE: &str = include_str!("safe_imports.txt");

/// Names that only a model for ROOT-Sim 2.0 has.
const OF_ROOTSIM_2: [&str; 9] = [
    "model_argp",
    "topology_settings",
    "abm_settings",
    "RegionsCount",
    "DirectionsCount",
    "SpawnAgent",
    "ScheduleNewLeaveEvent",
    "too few arguments to function 'FindReceiver'",
    "too few arguments to function \u{2018}FindReceiver\u{2019}",
];

pub(super) const IS_FOR_ROOTSIM_2: &str = "this model is for ROOT-Sim 2.0, whose options (model_argp), topologies and agents \
    tickwarp does not serve\n  advice: Use its version in github.com/ROOT-Sim/models, which is for ROOT-Sim/core 3. Or port it: add a \
    main that calls argp_parse, RootsimInit and RootsimRun, and use <ROOT-Sim/random.h> and <ROOT-Sim/topology.h>.";

/// The names that an object file defines, or else those that it leaves to others.
pub(super) fn names(object: &[u8], defined: bool) -> Vec<&str> {
    let file = ElfBytes::<AnyEndian>::minimal_parse(object).ok();
    // A stripped model has only its dynamic symbols.
    let table = file.and_then(|file| file.symbol_table().ok()?.or(file.dynamic_symbol_table().ok()?));
    let Some((table, names)) = table else { return Vec::new() };
    let wanted = table.iter().filter(|symbol| {
        if defined { symbol.st_size > 0 && !symbol.is_undefined() } else { symbol.is_undefined() }
    });
    wanted.filter_map(|symbol| names.get(symbol.st_name as usize).ok()?.split('@').next()).collect()
}

/// Whether a compiler's or a linker's errors are those of a model for ROOT-Sim 2.0.
pub(super) fn blames_rootsim_2(errors: &str) -> bool {
    let blames = |line: &str| line.contains("error") || line.contains("undefined reference");
    errors.lines().any(|line| blames(line) && OF_ROOTSIM_2.iter().any(|name| line.contains(name)))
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

/// The warnings for a `model` that has been linked with no function wrapped. The bridge wraps or uses those that are `known`.
pub(super) fn warnings(model: &[u8], known: &[&str]) -> Vec<String> {
    let (defined, mut unknown, mut warnings) = (names(model, true), names(model, false), Vec::new());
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
    if defined.contains(&"master_seed") && defined.contains(&"xxtea_encode") {
        warnings.push(
            "ROOT-Sim's own random or topology library is linked in, which seeds from the clock and ignores --seed; leave its \
             sources out, and tickwarp's is used".into(),
        );
    }
    if defined.contains(&"model_argp") && !defined.contains(&"main") {
        warnings.push(IS_FOR_ROOTSIM_2.into());
    }
    warnings
}
