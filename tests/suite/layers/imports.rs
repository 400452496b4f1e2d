//! Reads which modules and outside crates each module of a crate names.

use std::collections::{BTreeMap, BTreeSet};

use syn::buffer::{Cursor, TokenBuffer};
use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, UseTree};

/// The names between a path's `::`. A module's own path starts below the crate's root.
pub type Path = Vec<String>;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Module(Path),
    /// A path that leads to no module of this crate, as into another crate.
    Outside(Path),
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub from: Path,
    pub target: Target,
    pub is_in_test: bool,
}

impl std::fmt::Display for Import {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (Target::Module(target) | Target::Outside(target)) = &self.target;
        write!(formatter, "{} names {}", self.from.join("::"), target.join("::"))
    }
}

#[derive(Default)]
struct Module {
    /// Every path in it, as written.
    mentions: BTreeSet<Path>,
    /// The names that its `use` items bring in, and the modules that they take everything from.
    aliases: BTreeMap<String, Path>,
    globs: Vec<Path>,
    is_test: bool,
}

#[derive(Default)]
pub struct Crate(BTreeMap<Path, Module>);

impl Crate {
    /// `source` gives the text of a file below `src`. All code counts, whatever feature it is behind.
    pub fn read(source: &dyn Fn(&str) -> String) -> Self {
        let mut reader = Reader { source, found: Self::default(), current: Path::new() };
        reader.read_file("lib.rs");
        reader.found
    }

    pub fn imports(&self) -> BTreeSet<Import> {
        let mut imports = BTreeSet::new();
        for (from, module) in &self.0 {
            for mention in &module.mentions {
                let import = |target| Import { from: from.clone(), target, is_in_test: module.is_test };
                imports.extend(self.resolve(from, mention, &[]).into_iter().map(import));
            }
        }
        imports
    }

    /// Where a path that is written in `from` leads: each module that re-exports it, and then its home.
    /// `followed` holds the aliases on the way here, since one may have the name of the crate that it is from.
    fn resolve(&self, from: &Path, path: &[String], followed: &[&Path]) -> Vec<Target> {
        let mut module = from.clone();
        for (index, name) in path.iter().enumerate() {
            let child = [module.as_slice(), std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                // A name that stands alone is a variable or an item, even if a module has it too.
                _ if path.len() > 1 && self.0.contains_key(&child) => module = child,
                _ => {
                    let onwards = self.follow_use(&module, &path[index..], followed);
                    return match onwards {
                        None if index == 0 => vec![Target::Outside(path.to_vec())],
                        _ => {
                            [Target::Module(module)].into_iter().chain(onwards.unwrap_or_default()).collect()
                        }
                    };
                }
            }
        }
        vec![Target::Module(module)]
    }

    /// Where a path leads, if a `use` in `module` brings in its first name.
    fn follow_use(&self, module: &Path, path: &[String], followed: &[&Path]) -> Option<Vec<Target>> {
        let Module { aliases, globs, .. } = &self.0[module];
        let is_new = |used: &&Path| !followed.iter().any(|&known| std::ptr::eq(known, *used));
        if let Some(alias) = aliases.get(&path[0]).filter(is_new) {
            return Some(self.resolve(module, &[alias, &path[1..]].concat(), &[followed, &[alias]].concat()));
        }
        globs.iter().filter(is_new).find_map(|glob| {
            let followed = [followed, &[glob]].concat();
            let Target::Module(home) = self.resolve(module, glob, &followed).pop()? else { return None };
            let targets = self.resolve(&home, path, &followed);
            matches!(targets[0], Target::Module(_)).then_some(targets)
        })
    }
}

struct Reader<'a> {
    source: &'a dyn Fn(&str) -> String,
    found: Crate,
    current: Path,
}

impl Reader<'_> {
    fn module(&mut self) -> &mut Module {
        self.found.0.entry(self.current.clone()).or_default()
    }

    fn read_file(&mut self, file: &str) {
        let syntax = syn::parse_file(&(self.source)(file)).unwrap_or_else(|error| panic!("{file}: {error}"));
        self.visit_file(&syntax);
    }

    fn read_use(&mut self, mut path: Path, tree: &UseTree) {
        let alias = match tree {
            UseTree::Path(branch) => {
                path.push(branch.ident.to_string());
                return self.read_use(path, &branch.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.read_use(path.clone(), tree));
            }
            UseTree::Glob(_) => {
                path.push("*".into());
                self.module().globs.push(path.clone());
                None
            }
            UseTree::Name(leaf) => {
                path.extend((leaf.ident != "self").then(|| leaf.ident.to_string()));
                path.last().cloned()
            }
            UseTree::Rename(leaf) => {
                path.extend((leaf.ident != "self").then(|| leaf.ident.to_string()));
                Some(leaf.rename.to_string())
            }
        };
        self.module().aliases.extend(alias.map(|alias| (alias, path.clone())));
        self.module().mentions.insert(path);
    }

    /// The arguments of a macro or an attribute have no syntax, so any names that `::` joins count as a path.
    fn read_tokens(&mut self, mut cursor: Cursor) {
        while let Some((_, after_token)) = cursor.token_tree() {
            if let Some((inside, ..)) = cursor.any_group() {
                self.read_tokens(inside);
            }
            let mut path = Path::new();
            let mut next = cursor.ident();
            cursor = after_token;
            while let Some((name, after_name)) = next {
                path.push(name.to_string());
                cursor = after_name;
                next = skip_colon(cursor).and_then(skip_colon).and_then(Cursor::ident);
            }
            self.module().mentions.extend((!path.is_empty()).then_some(path));
        }
    }
}

fn skip_colon(cursor: Cursor) -> Option<Cursor> {
    cursor.punct().filter(|(punct, _)| punct.as_char() == ':').map(|(_, rest)| rest)
}

impl Visit<'_> for Reader<'_> {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        let is_cfg_test = |attribute: &syn::Attribute| {
            attribute.path().is_ident("cfg")
                && attribute.parse_args::<syn::Ident>().is_ok_and(|condition| condition == "test")
        };
        let is_test = self.module().is_test || item.attrs.iter().any(is_cfg_test);
        self.current.push(item.ident.to_string());
        self.module().is_test = is_test;
        match item.content {
            Some(_) => visit::visit_item_mod(self, item),
            None => self.read_file(&format!("{}.rs", self.current.join("/"))),
        }
        self.current.pop();
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        self.read_use(Path::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let names = path.segments.iter().map(|segment| segment.ident.to_string());
        self.module().mentions.insert(names.collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.read_tokens(TokenBuffer::new2(call.tokens.clone()).begin());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.read_tokens(TokenBuffer::new2(list.tokens.clone()).begin());
    }
}
