//! How much memory this process may have, and how much it has.

use std::path::{Path, PathBuf};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use crate::machine::hints::limit_arenas;

/// The least of the machine's memory, the control group's limit, and what `ulimit` leaves beside `stack_bytes`.
pub(crate) fn usable_memory(stack_bytes: u64) -> u64 {
    let left = |resource: Resource, field: &str| {
        let (limit, _) = getrlimit(resource).ok().filter(|&(soft, _)| soft != RLIM_INFINITY)?;
        let taken = field_bytes("/proc/self/status", field).unwrap_or(0);
        // Gaps between blocks take addresses, though they need not be resident.
        Some(limit.saturating_sub(taken).saturating_sub(stack_bytes).max(limit / 16) / 8 * 7)
    };
    let addresses = left(Resource::RLIMIT_AS, "VmSize:").inspect(|bytes| limit_arenas(bytes / 8));
    let machine = field_bytes("/proc/meminfo", "MemTotal:");
    let bounds = [machine, group_limit(Path::new("/")), addresses, left(Resource::RLIMIT_DATA, "VmData:")];
    bounds.into_iter().flatten().min().unwrap_or(1 << 46)
}

pub(crate) fn resident_bytes() -> u64 {
    field_bytes("/proc/self/status", "RssAnon:").unwrap_or(0)
}

fn field_bytes(file: &str, field: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    let kib = text.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?;
    Some(kib.parse::<u64>().ok()? << 10)
}

/// The lowest limit on the process's control group and those above it, in either version of cgroups.
fn group_limit(root: &Path) -> Option<u64> {
    let read = |file: PathBuf| std::fs::read_to_string(file).unwrap_or_default();
    let (groups, mounts) = (read(root.join("proc/self/cgroup")), read(root.join("proc/self/mountinfo")));
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let limit_under = |mount: &str| {
        let (place, kind) = mount.split_once(" - ")?;
        let (place, kind): (Vec<&str>, Vec<&str>) = (place.split(' ').collect(), kind.split(' ').collect());
        let is_unified = match kind[..] {
            ["cgroup2", ..] => true,
            ["cgroup", _, options] if has_memory(options) => false,
            _ => return None,
        };
        let group = groups.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            (if is_unified { controllers.is_empty() } else { has_memory(controllers) }).then_some(group)
        })?;
        // A container may have only its own part of the tree mounted.
        let (group, top) = (Path::new(group).strip_prefix(place.get(3)?).ok()?, place.get(4)?);
        let file =
            |group: &Path, name: &str| read(root.join(top.trim_start_matches('/')).join(group).join(name));
        let limit = |group: &Path| match is_unified {
            true => file(group, "memory.max").trim().parse::<u64>().ok(),
            // This also counts the groups above the mount.
            false => file(group, "memory.stat")
                .lines()
                .filter_map(|line| line.strip_prefix("hierarchical_memory_limit "))
                .chain([file(group, "memory.limit_in_bytes").trim()])
                .filter_map(|bytes| bytes.parse().ok())
                .min(),
        };
        group.ancestors().filter_map(limit).min()
    };
    mounts.lines().filter_map(limit_under).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_of(groups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in
            [("proc/self/cgroup", groups), ("proc/self/mountinfo", mounts)].iter().chain(files)
        {
            std::fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(file), text).unwrap();
        }
        group_limit(root.path())
    }

    const UNIFIED: &str = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";
    const NO_LIMIT: &str = "9223372036854771712\n";

    #[test]
    fn a_slurm_job_s_limit_is_found_above_its_step_in_either_version() {
        let files = [
            ("sys/fs/cgroup/job_7/memory.max", "5000\n"),
            ("sys/fs/cgroup/job_7/step_0/memory.max", "max\n"),
        ];
        assert_eq!(limit_of("0::/job_7/step_0\n", UNIFIED, &files), Some(5000));
        assert_eq!(limit_of("0::/job_8\n", UNIFIED, &files), None);

        let mounts = "31 25 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n\
                      35 25 0:31 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n\
                      36 25 0:32 / /cgroup/mem rw shared:15 - cgroup cgroup rw,cpu,memory\n";
        let files = [
            ("cgroup/mem/memory.limit_in_bytes", NO_LIMIT),
            ("cgroup/mem/slurm/job_7/memory.limit_in_bytes", "6000\n"),
            ("cgroup/mem/slurm/job_7/step_0/memory.limit_in_bytes", NO_LIMIT),
        ];
        let groups = "7:cpuset:/other\n4:cpu,memory:/slurm/job_7/step_0\n0::/\n";
        assert_eq!(limit_of(groups, mounts, &files), Some(6000));
    }

    #[test]
    fn a_container_sees_the_limit_above_its_own_part_of_the_tree() {
        let mount = "36 25 0:32 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n";
        let files = [
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", NO_LIMIT),
            ("sys/fs/cgroup/memory/memory.stat", "rss 1\nhierarchical_memory_limit 7000\n"),
        ];
        assert_eq!(limit_of("4:memory:/docker/abc\n", mount, &files), Some(7000));
    }
}
