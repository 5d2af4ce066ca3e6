//! Finds out from a crate's source which of its top-level modules use which.
//!
//! It follows `mod` declarations, and reads each path that reaches the crate's root through `crate` or `super`, also
//! inside macros. A name that the root re-exports counts for the module that it comes from. Items under
//! `#[cfg(test)]` are left out, and so are the items that the root defines itself.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};

/// The other modules that each module uses.
pub type Imports = BTreeMap<String, BTreeSet<String>>;
/// Gives the text of a file, if it exists.
pub type Files<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// What one top-level module and all below it say.
#[derive(Default)]
struct Module {
    /// The names that it takes from the crate's root. `*` is all of them.
    takes: BTreeSet<String>,
    /// The names of the items that it defines, for a root that re-exports them with `*`.
    defines: BTreeSet<String>,
}

pub fn of_crate(root: &Path, files: Files) -> Imports {
    let tokens = without_tests(parse(root, files).expect("the crate's root exists"));
    let mut modules = BTreeMap::<String, Module>::new();
    for at in 0..tokens.len() {
        if let Some((name, body)) = declared_module(&tokens[at..], root.parent().unwrap(), files) {
            modules.entry(name.clone()).or_default().read(body, 1, &root.with_file_name(name), files);
        }
    }
    let mut owners = BTreeMap::from_iter(modules.keys().map(|name| (name.clone(), name.clone())));
    for statement in tokens.split(|token| is(token, ";")) {
        let Some(start) = statement.iter().position(|token| is(token, "use")) else { continue };
        let words = words(statement[start + 1..].iter().cloned().collect());
        let mut words = words.into_iter().skip_while(|word| word == "self" || word == "crate");
        let Some((owner, module)) = words.next().and_then(|first| modules.get_key_value(&first)) else {
            continue;
        };
        for name in words.flat_map(|word| if word == "*" { module.defines.clone() } else { [word].into() }) {
            owners.entry(name).or_insert_with(|| owner.clone());
        }
    }
    let used_by = |(name, module): (&String, &Module)| {
        let taken =
            owners.iter().filter(|(item, _)| module.takes.contains(*item) || module.takes.contains("*"));
        (name.clone(), taken.map(|(_, owner)| owner.clone()).filter(|owner| owner != name).collect())
    };
    modules.iter().map(used_by).collect()
}

impl Module {
    /// Reads code that is `depth` modules below the root, and whose own modules are files in `folder`.
    fn read(&mut self, code: TokenStream, depth: usize, folder: &Path, files: Files) {
        let tokens = without_tests(code);
        let mut rest = &tokens[..];
        while let [first, tail @ ..] = rest {
            if let Some((name, body)) = declared_module(rest, folder, files) {
                self.read(body, depth + 1, &folder.join(name), files);
                rest = &rest[3..];
                continue;
            }
            if let Some(next) = after_root(rest, depth) {
                self.take(next);
            }
            if ["struct", "enum", "trait", "type", "const", "static", "fn"].iter().any(|word| is(first, word))
            {
                self.defines.extend(tail.first().map(TokenTree::to_string));
            }
            if let TokenTree::Group(group) = first {
                self.read(group.stream(), depth, folder, files);
            }
            rest = tail;
        }
    }

    /// Notes what follows `crate::`, which is one name or a list of paths in braces.
    fn take(&mut self, next: &TokenTree) {
        let TokenTree::Group(list) = next else {
            self.takes.insert(next.to_string());
            return;
        };
        let tokens = Vec::from_iter(list.stream());
        tokens.split(|token| is(token, ",")).filter_map(<[_]>::first).for_each(|first| self.take(first));
    }
}

/// If the tokens begin with a path to the crate's root, the token that follows it.
fn after_root(tokens: &[TokenTree], depth: usize) -> Option<&TokenTree> {
    let starts_with = |word, times: usize| {
        let path = [word, ":", ":"].repeat(times);
        tokens.get(path.len()).filter(|_| tokens.iter().zip(&path).all(|(token, text)| is(token, text)))
    };
    starts_with("crate", 1).or_else(|| starts_with("super", depth))
}

/// If the tokens begin with `mod NAME`, the name and the module's code.
fn declared_module(tokens: &[TokenTree], folder: &Path, files: Files) -> Option<(String, TokenStream)> {
    let [keyword, TokenTree::Ident(name), end, ..] = tokens else { return None };
    if !is(keyword, "mod") {
        return None;
    }
    let in_file = || {
        let candidates = [folder.join(format!("{name}.rs")), folder.join(format!("{name}/mod.rs"))];
        let found = candidates.iter().find_map(|path| parse(path, files));
        found.unwrap_or_else(|| panic!("none of {candidates:?} exists"))
    };
    Some((name.to_string(), braces(end).map_or_else(in_file, Group::stream)))
}

fn without_tests(code: TokenStream) -> Vec<TokenTree> {
    let (mut kept, mut tokens) = (Vec::new(), code.into_iter());
    while let Some(token) = tokens.next() {
        if matches!(&token, TokenTree::Group(group) if group.to_string().replace(' ', "") == "[cfg(test)]") {
            // An item ends with a semicolon or with its body, and a field or an arm with a comma.
            tokens.find(|token| is(token, ";") || is(token, ",") || braces(token).is_some());
        } else {
            kept.push(token);
        }
    }
    kept
}

/// The names and stars in some code, at any depth of brackets.
fn words(code: TokenStream) -> Vec<String> {
    let of_token = |token| match token {
        TokenTree::Group(group) => words(group.stream()),
        TokenTree::Ident(name) => vec![name.to_string()],
        other => Vec::from_iter(is(&other, "*").then(|| "*".to_owned())),
    };
    code.into_iter().flat_map(of_token).collect()
}

fn parse(path: &Path, files: Files) -> Option<TokenStream> {
    Some(files(path)?.parse().unwrap_or_else(|error| panic!("{}: {error}", path.display())))
}

fn braces(token: &TokenTree) -> Option<&Group> {
    match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => Some(group),
        _ => None,
    }
}

fn is(token: &TokenTree, text: &str) -> bool {
    match token {
        TokenTree::Ident(name) => name == text,
        TokenTree::Punct(mark) => text.chars().eq([mark.as_char()]),
        TokenTree::Group(_) | TokenTree::Literal(_) => false,
    }
}
