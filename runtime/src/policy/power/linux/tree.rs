//! Stand-ins for sysfs, laid out in a temporary folder. The command's tests use this file too.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub const ENERGY_RANGE: u64 = 262_143_328_850;

pub struct Tree(tempfile::TempDir);

impl Tree {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// acpi-cpufreq, with a table of frequencies and the userspace governor. Each list is a policy's CPUs.
    pub fn acpi(policies: &[&[usize]]) -> Self {
        Self::with_policies(
            policies,
            &[
                ("scaling_driver", "acpi-cpufreq"),
                ("scaling_available_governors", "ondemand userspace powersave performance schedutil "),
                ("scaling_available_frequencies", "2800000 2200000 1500000 800000 "),
                ("scaling_governor", "schedutil"),
                ("scaling_max_freq", "2800000"),
            ],
        )
    }

    /// intel_pstate in active mode, which has neither.
    pub fn pstate(policies: &[&[usize]]) -> Self {
        Self::with_policies(
            policies,
            &[
                ("scaling_driver", "intel_pstate"),
                ("scaling_available_governors", "performance powersave"),
                ("scaling_governor", "powersave"),
                ("scaling_max_freq", "3450000"),
                ("base_frequency", "2100000"),
            ],
        )
    }

    fn with_policies(policies: &[&[usize]], attributes: &[(&str, &str)]) -> Self {
        let tree = Self::empty();
        let top = tree.root().join("sys/devices/system/cpu");
        for &cpus in policies {
            let policy = format!("cpufreq/policy{}", cpus[0]);
            fs::create_dir_all(top.join(&policy)).unwrap();
            for cpu in cpus {
                fs::create_dir(top.join(format!("cpu{cpu}"))).unwrap();
                std::os::unix::fs::symlink(format!("../{policy}"), top.join(format!("cpu{cpu}/cpufreq")))
                    .unwrap();
            }
            let related = cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(" ");
            let common = [
                ("related_cpus", &*related),
                ("scaling_min_freq", "800000"),
                ("scaling_setspeed", "<unsupported>"),
            ];
            common.iter().chain(attributes).for_each(|(name, value)| tree.set(cpus[0], name, value));
        }
        tree
    }

    /// Adds one package, whose counter is a joule short of wrapping.
    pub fn with_rapl(self) -> Self {
        self.set_zone("intel-rapl:0", "package-0", ENERGY_RANGE - 1_000_000);
        self
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn journal(&self) -> PathBuf {
        self.root().join("run/tickwarp/frequencies.json")
    }

    pub fn file(&self, cpu: usize, name: &str) -> PathBuf {
        self.root().join(format!("sys/devices/system/cpu/cpu{cpu}/cpufreq/{name}"))
    }

    pub fn get(&self, cpu: usize, name: &str) -> String {
        fs::read_to_string(self.file(cpu, name)).unwrap().trim().to_owned()
    }

    pub fn set(&self, cpu: usize, name: &str, value: &str) {
        fs::write(self.file(cpu, name), format!("{value}\n")).unwrap();
    }

    /// All that a run must leave as it was: each policy's governor and limits, and the lack of a journal.
    pub fn settings(&self) -> (Vec<String>, bool) {
        let policies = self.root().join("sys/devices/system/cpu/cpufreq").read_dir().unwrap();
        let mut files: Vec<PathBuf> = policies
            .map(|policy| policy.unwrap().path())
            .flat_map(|policy| {
                ["scaling_governor", "scaling_min_freq", "scaling_max_freq"].map(|name| policy.join(name))
            })
            .collect();
        files.sort();
        (files.iter().map(|file| fs::read_to_string(file).unwrap()).collect(), self.journal().exists())
    }

    pub fn set_zone(&self, zone: &str, name: &str, microjoules: u64) {
        let folder = self.root().join("sys/class/powercap").join(zone);
        fs::create_dir_all(&folder).unwrap();
        let values = [
            ("name", name),
            ("max_energy_range_uj", &ENERGY_RANGE.to_string()),
            ("energy_uj", &microjoules.to_string()),
        ];
        for (file, value) in values {
            // A reader of sysfs never sees half a value.
            fs::write(folder.join("draft"), format!("{value}\n")).unwrap();
            fs::rename(folder.join("draft"), folder.join(file)).unwrap();
        }
    }

    pub fn add_energy(&self, microjoules: u64) {
        let counter = self.root().join("sys/class/powercap/intel-rapl:0/energy_uj");
        let old: u64 = fs::read_to_string(counter).unwrap().trim().parse().unwrap();
        self.set_zone("intel-rapl:0", "package-0", (old + microjoules) % ENERGY_RANGE);
    }

    /// Advances the package's counter at `watts` while `body` runs.
    pub fn drawing<T>(&self, watts: f64, body: impl FnOnce() -> T) -> T {
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut last = Instant::now();
                while !done.load(Ordering::Relaxed) {
                    std::thread::sleep(Duration::from_millis(2));
                    let since = std::mem::replace(&mut last, Instant::now());
                    self.add_energy((watts * (last - since).as_secs_f64() * 1e6) as u64);
                }
            });
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
            done.store(true, Ordering::Relaxed);
            result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
