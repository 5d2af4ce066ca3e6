//! JSON answers as YAML.
//!
//! Kubernetes reads YAML 1.1, in which a zone named `y` is a boolean. Libraries that write YAML 1.2 leave such
//! words unquoted, so none is used here.

use serde_json::Value;

const KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];

fn text(text: &str) -> String {
    let is_bare = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "./_-".contains(c))
        && !KEYWORDS.contains(&text.to_ascii_lowercase().as_str());
    if is_bare {
        return text.to_owned();
    }
    // JSON does not escape these characters, but YAML forbids them or takes them for the end of a line.
    let escape =
        |c: char| match c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{fffe}' | '\u{ffff}') {
            true => format!("\\u{:04x}", u32::from(c)),
            false => c.to_string(),
        };
    Value::from(text).to_string().chars().map(escape).collect()
}

fn is_block(value: &Value) -> bool {
    value.as_array().is_some_and(|items| !items.is_empty())
        || value.as_object().is_some_and(|fields| !fields.is_empty())
}

pub fn render(value: &Value) -> String {
    let indented = |value: &Value| render(value).replace('\n', "\n  ");
    let field = |(name, value): (&String, &Value)| {
        format!("{}:{}{}", text(name), if is_block(value) { "\n  " } else { " " }, indented(value))
    };
    match value {
        Value::Array(items) if is_block(value) => {
            Vec::from_iter(items.iter().map(|item| format!("- {}", indented(item)))).join("\n")
        }
        Value::Object(fields) if is_block(value) => Vec::from_iter(fields.iter().map(field)).join("\n"),
        Value::String(string) => text(string),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_stays_text() {
        let value =
            serde_json::json!({"kind": "List", "items": [{"zone": "y", "of": ["1", 1, "a: b\n"]}, []]});
        let yaml = "kind: List\nitems:\n  - zone: \"y\"\n    of:\n      - \"1\"\n      - 1\n      - \"a: b\\n\"\n  - []";
        assert_eq!(super::render(&value), yaml);
    }
}
