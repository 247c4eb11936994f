//! Puts names, which may hold any character, into each format as text.

use std::fmt::{Display, Write};

/// A JSON string.
pub(super) fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        let _ = match character {
            '"' | '\\' => write!(quoted, "\\{character}"),
            ..' ' => write!(quoted, "\\u{:04x}", u32::from(character)),
            _ => quoted.write_char(character),
        };
    }
    quoted + "\""
}

/// The text with its control characters escaped, so that it can neither start a line of its own nor
/// give orders to a terminal.
pub(super) fn one_line(text: impl Display) -> String {
    let mut line = String::new();
    for character in text.to_string().chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}
