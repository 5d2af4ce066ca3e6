//! The macro that declares commands.

/// Declares commands that one handler answers: a struct for each, and an enum of them all for the handler to match.
///
/// ```text
/// /// Removes an empty bucket
/// OsdCrushRm: Write, "osd crush rm <name>" | "osd crush remove" { name: String }
/// ```
///
/// - The comment is the help that `spirula` and the reference show.
/// - `Write` is the [`Rule`](crate::Rule) that says who may run it.
/// - The first text is the [usage](crate::Spec::usage). Its words are the `prefix` of the JSON form, and any texts
///   after it are other prefixes that mean the same. `, unlisted` after them keeps it out of the generated grammar.
/// - The fields are the keys of the JSON form, and their types say how each is read (see `arguments.rs`). A field
///   that the usage does not name can be given only in JSON.
macro_rules! commands {
    (
        $(#[doc = $about:literal])+
        pub enum $set:ident, answered by $answered_by:ident {$(
            $(#[doc = $help:literal])+
            $name:ident: $rule:ident, $usage:literal $(| $alias:literal)* $(, $unlisted:ident)? {
                $($(#[doc = $note:literal])* $field:ident: $type:ty),* $(,)?
            }
        )+}
    ) => {
        $(
            $(#[doc = $help])+
            #[derive(Clone, Debug, Default)]
            #[allow(rustdoc::broken_intra_doc_links)]
            pub struct $name {
                $($(#[doc = $note])* pub $field: $type,)*
            }

            impl $name {
                pub const SPEC: $crate::Spec = $crate::Spec {
                    usage: $usage,
                    aliases: &[$($alias),*],
                    help: concat!($($help),+).trim_ascii(),
                    rule: $crate::Rule::$rule,
                    answered_by: $crate::AnsweredBy::$answered_by,
                    is_listed: commands!(@is_listed $($unlisted)?),
                };

                /// The command in Ceph's JSON form, as it is sent.
                pub fn to_json(&self) -> serde_json::Value {
                    Self::SPEC.write(&[$((stringify!($field), &self.$field)),*])
                }
            }
        )+

        $(#[doc = $about])+
        #[derive(Clone, Debug)]
        #[allow(clippy::large_enum_variant)]
        pub enum $set {
            $($name($name),)+
        }

        impl $set {
            pub const SPECS: &[$crate::Spec] = &[$($name::SPEC),+];

            pub fn spec(&self) -> &'static $crate::Spec {
                match self {
                    $(Self::$name(_) => &$name::SPEC,)+
                }
            }

            pub fn to_json(&self) -> serde_json::Value {
                match self {
                    $(Self::$name(command) => command.to_json(),)+
                }
            }

            /// `None` if the prefix names none of these commands. Keys that the command does not have are ignored.
            pub fn parse(json: &serde_json::Value) -> Result<Option<Self>, spirula_ops::Error> {
                let source = $crate::arguments::Source::new(json);
                Self::parse_as(source.prefix, &source)
            }

            #[allow(unused_variables, reason = "a set may have no command with arguments")]
            pub(crate) fn parse_as(
                prefix: &str,
                source: &$crate::arguments::Source,
            ) -> Result<Option<Self>, spirula_ops::Error> {
                $(if $name::SPEC.is_named(prefix) {
                    return Ok(Some(Self::$name($name { $($field: source.read(stringify!($field))?),* })));
                })+
                Ok(None)
            }
        }
    };
    (@is_listed) => { true };
    (@is_listed unlisted) => { false };
}
