//! The tree shows the architecture: imports run one way, and a type's name means one thing.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};

/// From the top down. Each imports only from those after it.
const LAYERS: [&str; 19] = [
    "tests",
    "foreign",
    "cli",
    "cluster",
    "simulation",
    "storage",
    "coordinator",
    "sequential",
    "conservative",
    "timewarp",
    "host",
    "engine",
    "comm",
    "strategy",
    "policy",
    "model",
    "preempt",
    "machine",
    "basics",
];
const C_LAYERS: [&str; 5] = ["rootsim", "call", "loader", "c_library", "heap"];
const UNSAFE: [&str; 5] =
    ["comm/mpi/wire.rs", "engine/running/mod.rs", "machine/mod.rs", "model/preemptible.rs", "preempt/mod.rs"];

type Name = Vec<String>;

fn root(crate_folder: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(crate_folder).join("src")
}

/// Each file's text, by its path from the root.
fn sources(root: &Path, folder: &Path) -> BTreeMap<PathBuf, String> {
    let mut found = BTreeMap::new();
    for entry in root.join(folder).read_dir().unwrap() {
        let path = folder.join(entry.unwrap().file_name());
        if root.join(&path).is_dir() {
            found.extend(sources(root, &path));
        } else {
            found.insert(path.clone(), std::fs::read_to_string(root.join(path)).unwrap());
        }
    }
    found.retain(|path, _| path.extension().is_some_and(|end| end == "rs"));
    found
}

fn module_of(file: &Path) -> Name {
    let stem = file.with_extension("");
    stem.iter()
        .map(|part| part.to_str().unwrap().to_owned())
        .filter(|part| part != "mod" && part != "lib")
        .collect()
}

#[derive(Default)]
struct Imports {
    module: Name,
    /// Who names what, and the names that a module's `use` lines bind.
    uses: Vec<(Name, Name)>,
    aliases: BTreeMap<Name, Name>,
}

impl Imports {
    fn absolute(&self, path: &[String]) -> Name {
        let mut name = self.module.clone();
        for part in path {
            match &**part {
                "crate" => name.clear(),
                "super" => drop(name.pop()),
                "self" => {}
                _ => name.push(part.clone()),
            }
        }
        name
    }

    fn add(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let with = |last: &syn::Ident| [prefix, &[last.to_string()]].concat();
        match tree {
            syn::UseTree::Path(path) => self.add(&with(&path.ident), &path.tree),
            syn::UseTree::Group(group) => group.items.iter().for_each(|item| self.add(prefix, item)),
            syn::UseTree::Name(syn::UseName { ident })
            | syn::UseTree::Rename(syn::UseRename { ident, .. }) => {
                let target = self.absolute(&with(ident));
                self.aliases.insert(self.absolute(&target[target.len() - 1..]), target.clone());
                self.uses.push((self.module.clone(), target));
            }
            syn::UseTree::Glob(_) => self.uses.push((self.module.clone(), self.absolute(prefix))),
        }
    }

    /// Between the children of one module, through any re-exports.
    fn of(crate_folder: &str) -> BTreeSet<(Name, Name)> {
        let (mut imports, files) = (Self::default(), sources(&root(crate_folder), Path::new("")));
        for (file, text) in &files {
            imports.module = module_of(file);
            imports.visit_file(&syn::parse_file(text).unwrap());
        }
        let modules: BTreeSet<Name> = files.keys().map(|file| module_of(file)).collect();
        let edge = |(from, to): &(Name, Name)| {
            let alias = (1..=to.len()).find_map(|length| {
                imports.aliases.get(&to[..length]).filter(|_| !modules.contains(&to[..length]))
            });
            // What the other module has only imported for itself still counts as its own.
            let to = alias.filter(|target| target.starts_with(&to[..to.len() - 1])).unwrap_or(to);
            let shared = from.iter().zip(to).take_while(|(one, other)| one == other).count();
            Some((
                from.get(..=shared)?.to_vec(),
                to.get(..=shared).filter(|to| modules.contains(*to))?.to_vec(),
            ))
        };
        imports.uses.iter().filter_map(edge).collect()
    }
}

impl Visit<'_> for Imports {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if item.ident != "tests" {
            self.module.push(item.ident.to_string());
            visit::visit_item_mod(self, item);
            self.module.pop();
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let parts: Name = path.segments.iter().map(|part| part.ident.to_string()).collect();
        if ["crate", "super"].contains(&&*parts[0]) {
            self.uses.push((self.module.clone(), self.absolute(&parts)));
        }
        visit::visit_path(self, path);
    }
}

#[test]
fn a_layer_imports_only_from_those_below() {
    for (crate_folder, layers) in [("runtime", &LAYERS[..]), ("runtime/c", &C_LAYERS)] {
        let place = |name: &Name| {
            layers
                .iter()
                .position(|layer| *layer == name[0])
                .unwrap_or_else(|| panic!("{name:?} is no layer"))
        };
        let between_layers: Vec<_> =
            Imports::of(crate_folder).into_iter().filter(|(from, _)| from.len() == 1).collect();
        assert!(between_layers.len() > layers.len());
        assert_eq!(between_layers.iter().find(|(from, to)| place(from) > place(to)), None);
    }
}

#[test]
fn only_the_top_layer_of_the_c_runtime_knows_rootsim() {
    let mut files = sources(&root("runtime/c"), Path::new(""));
    files.retain(|_, text| {
        ["ROOT-Sim", "Rootsim", "SetState", "ProcessEvent"].iter().any(|name| text.contains(name))
    });
    assert!(files.len() > 3);
    assert_eq!(files.keys().find(|path| !path.starts_with("rootsim") && *path != Path::new("lib.rs")), None);
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    for crate_folder in ["runtime", "runtime/c", "bench"] {
        let mut edges = Imports::of(crate_folder);
        assert!(edges.len() > 20);
        // What is left once nothing can be peeled off either end lies on a circle.
        loop {
            let (importers, imported): (BTreeSet<Name>, BTreeSet<Name>) = edges.iter().cloned().unzip();
            let count = edges.len();
            edges.retain(|(from, to)| imported.contains(from) && importers.contains(to));
            if edges.len() == count {
                break;
            }
        }
        let circles: Vec<String> =
            edges.iter().map(|(from, to)| format!("{} uses {}", from.join("::"), to.join("::"))).collect();
        assert!(circles.is_empty(), "{circles:#?}");
    }
}

#[test]
fn few_files_lie_loose() {
    let files = sources(&root("runtime"), Path::new(""));
    for folder in ["", "cli"] {
        assert!(
            files.keys().filter(|file| file.parent() == Some(Path::new(folder))).count() <= 4,
            "in {folder}/"
        );
    }
}

/// The testbed charges for the words and locks of `basics::sharing`, and would not see any others.
#[test]
fn the_executors_share_nothing_that_the_testbed_cannot_see() {
    const EXECUTORS: [&str; 6] = [
        "conservative",
        "timewarp",
        "machine/containers",
        "engine/memory.rs",
        "host/mod.rs",
        "host/threads/sleepers.rs",
    ];
    const UNSEEN: [&str; 9] = [
        "sync::atomic::A",
        "sync::atomic::{A",
        "basics::sync",
        "sync::Mutex",
        "Arc, Mutex",
        "RwLock",
        "Condvar",
        "mpsc",
        "AtomicCell",
    ];
    let mut files = sources(&root("runtime"), Path::new(""));
    files.retain(|path, _| {
        EXECUTORS.iter().any(|start| path.starts_with(start)) && !path.ends_with("loom_tests.rs")
    });
    assert!(files.len() > 40);
    for (path, text) in files {
        let code = text.split("\nmod tests {").next().unwrap();
        // A static that only tests have is no part of a run.
        let is_used =
            |name: &&str| code.lines().any(|line| line.contains(name) && !line.contains("static CHAINED"));
        assert_eq!(UNSEEN.into_iter().find(is_used), None, "in {path:?}");
    }
}

#[test]
fn only_the_listed_modules_allow_unsafe_code() {
    let mut files = sources(&root("runtime"), Path::new(""));
    let top = files.remove(Path::new("lib.rs")).unwrap();
    assert!(
        top.contains("#![deny(unsafe_code)]")
            && top.matches("allow(unsafe_code)]\nmod tests;").count() == top.matches("allow(").count()
    );
    files.retain(|_, text| text.contains("allow(unsafe_code"));
    assert!(files.keys().eq(UNSAFE.map(Path::new)), "{:?}", files.keys());
}

fn is_test_only(attributes: &[syn::Attribute]) -> bool {
    attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok()).any(|list| {
        let condition = list.tokens.to_string().replace(' ', "");
        list.path.is_ident("cfg") && (condition == "test" || condition.starts_with("all(test,"))
    })
}

/// The module-level types and traits outside test modules.
#[derive(Default)]
struct Types {
    /// By name: the module of each definition, and whether it is declared `pub`.
    definitions: BTreeMap<String, Vec<(String, bool)>>,
}

impl Types {
    /// Follows `mod` items, since only those tell which files are compiled for tests alone.
    fn add(&mut self, files: &BTreeMap<Name, String>, module: &[String], inline: Option<&[syn::Item]>) {
        let items = inline.map_or_else(|| syn::parse_file(&files[module]).unwrap().items, <[_]>::to_vec);
        for item in &items {
            let (attributes, visibility, name) = match item {
                syn::Item::Struct(item) => (&item.attrs, &item.vis, &item.ident),
                syn::Item::Enum(item) => (&item.attrs, &item.vis, &item.ident),
                syn::Item::Trait(item) => (&item.attrs, &item.vis, &item.ident),
                syn::Item::Type(item) => (&item.attrs, &item.vis, &item.ident),
                syn::Item::Mod(item) if !is_test_only(&item.attrs) => {
                    let child = [module, &[item.ident.to_string()]].concat();
                    self.add(files, &child, item.content.as_ref().map(|(_, items)| &items[..]));
                    continue;
                }
                _ => continue,
            };
            if !is_test_only(attributes) {
                let is_public = matches!(visibility, syn::Visibility::Public(_));
                self.definitions.entry(name.to_string()).or_default().push((module.join("::"), is_public));
            }
        }
    }
}

#[test]
fn no_two_types_share_a_name_unless_both_are_public() {
    let files = sources(&root("runtime"), Path::new(""));
    let files = files.into_iter().map(|(file, text)| (module_of(&file), text)).collect();
    let mut types = Types::default();
    types.add(&files, &[], None);
    assert!(types.definitions.len() > 200);
    types.definitions.retain(|_, found| found.len() > 1 && !found.iter().all(|&(_, is_public)| is_public));
    assert!(types.definitions.is_empty(), "{:#?}", types.definitions);
}
