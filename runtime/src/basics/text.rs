//! Users' text on its way to a terminal or a shell.

use std::fmt::{self, Display, Write};

/// Shows a text with its control characters escaped, but for line breaks and tabs. This allocates nothing.
pub(crate) struct Printable<T>(pub T);

struct Escaping<'a, 'b>(&'a mut fmt::Formatter<'b>);

impl Write for Escaping<'_, '_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|letter| match letter.is_control() && !"\n\t".contains(letter) {
            true => write!(self.0, "{}", letter.escape_default()),
            false => self.0.write_char(letter),
        })
    }
}

impl<T: Display> Display for Printable<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(Escaping(out), "{}", self.0)
    }
}

/// A word that a shell reads as `text`, and that is safe to print.
#[cfg(feature = "cli")]
pub(crate) fn shell_word(text: &str) -> String {
    let is_plain = |letter: char| letter.is_alphanumeric() || "+,-./:=@_".contains(letter);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else if text.contains(char::is_control) {
        format!("$'{}'", text.as_bytes().escape_ascii())
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_each_word_back_and_no_escape_code_is_printed() {
        for text in ["plain-0.5", "", "$(echo live) `echo too`", "it's !a *", "µ\x1b[2J\n'\"\\\u{9b}"] {
            let word = shell_word(text);
            let shown =
                std::process::Command::new("bash").args(["-c", &format!("printf %s {word}")]).output();
            assert_eq!(shown.unwrap().stdout, text.as_bytes(), "{word}");
            assert_eq!(Printable(&word).to_string(), word);
        }
        assert_eq!(Printable("a\x1b[0m\r\n\tµ\u{9b}").to_string(), "a\\u{1b}[0m\\r\n\tµ\\u{9b}");
    }
}

/// Whether `text` is `pattern`, in which `*` stands for any text.
pub(crate) fn matches_pattern(text: &str, pattern: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return text == pattern };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = text.strip_prefix(head).and_then(|text| text.strip_suffix(tail));
    inner
        .and_then(|inner| middle.split('*').try_fold(inner, |left, part| Some(left.split_once(part)?.1)))
        .is_some()
}
