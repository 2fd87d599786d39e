//! Models and libraries of ROOT-Sim's that tickwarp does not serve.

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

/// Whether a compiler's or a linker's errors are those of a model for ROOT-Sim 2.0.
pub(super) fn blames_rootsim_2(errors: &str) -> bool {
    let blames = |line: &str| line.contains("error") || line.contains("undefined reference");
    errors.lines().any(|line| blames(line) && OF_ROOTSIM_2.iter().any(|name| line.contains(name)))
}

/// The warnings for a model that defines these names.
pub(super) fn warnings(defined: &[&str]) -> Vec<String> {
    let mut warnings = Vec::new();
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
