//! `like` patterns.

/// The text between two `%`: literal pieces, with one `_` between each two.
#[derive(Debug, Default)]
struct Run {
    first: String,
    after_wildcards: Vec<String>,
}

impl Run {
    /// What follows the run, if `text` starts with it.
    fn strip_start<'a>(&self, text: &'a str) -> Option<&'a str> {
        let rest = strip_prefix(text, &self.first)?;
        self.after_wildcards
            .iter()
            .try_fold(rest, |rest, piece| strip_prefix(rest.strip_prefix(|_: char| true)?, piece))
    }

    fn is_end_of(&self, text: &str) -> bool {
        let rest = self
            .after_wildcards
            .iter()
            .try_rfold(text, |rest, piece| strip_suffix(rest, piece)?.strip_suffix(|_: char| true));
        rest.and_then(|rest| strip_suffix(rest, &self.first)).is_some()
    }

    /// What follows the run's first occurrence. Taking the first never loses a match.
    fn skip_past<'a>(&self, mut text: &'a str) -> Option<&'a str> {
        // Much quicker than `find`, and most rows end here.
        if !text.contains(&self.first) {
            return None;
        }
        loop {
            text = text.get(text.find(&self.first)?..)?;
            match self.strip_start(text) {
                Some(rest) => return Some(rest),
                None => text = text.strip_prefix(|_: char| true)?,
            }
        }
    }
}

// Most pieces are empty, and `memcmp` can be many times slower on an empty string's dangling
// pointer than on real text.
fn strip_prefix<'a>(text: &'a str, piece: &str) -> Option<&'a str> {
    if piece.is_empty() { Some(text) } else { text.strip_prefix(piece) }
}

fn strip_suffix<'a>(text: &'a str, piece: &str) -> Option<&'a str> {
    if piece.is_empty() { Some(text) } else { text.strip_suffix(piece) }
}

#[derive(Debug, Default)]
pub(super) struct Pattern {
    start: Run,
    after_percents: Vec<Run>,
}

impl Pattern {
    /// `None` if the pattern ends with a backslash that escapes nothing.
    pub fn new(text: &str) -> Option<Self> {
        let mut pattern = Self::default();
        let mut letters = text.chars().peekable();
        while let Some(letter) = letters.next() {
            let run = pattern.after_percents.last_mut().unwrap_or(&mut pattern.start);
            let piece = run.after_wildcards.last_mut().unwrap_or(&mut run.first);
            match letter {
                '%' if letters.peek() == Some(&'%') => {}
                '%' => pattern.after_percents.push(Run::default()),
                '_' => run.after_wildcards.push(String::new()),
                '\\' => piece.push(letters.next()?),
                _ => piece.push(letter),
            }
        }
        Some(pattern)
    }

    pub fn matches(&self, text: &str) -> bool {
        let Some(rest) = self.start.strip_start(text) else { return false };
        let Some((last, middle)) = self.after_percents.split_last() else { return rest.is_empty() };
        let rest = middle.iter().try_fold(rest, |rest, run| run.skip_past(rest));
        rest.is_some_and(|rest| last.is_end_of(rest))
    }

    /// The longest text that every match holds, if that can be anywhere in it.
    pub fn floating_text(&self) -> Option<&str> {
        let (_, middle) = self.after_percents.split_last().filter(|_| self.prefix().is_empty())?;
        let pieces = middle.iter().flat_map(|run| run.after_wildcards.iter().chain([&run.first]));
        pieces.map(String::as_str).filter(|piece| !piece.is_empty()).max_by_key(|piece| piece.len())
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &str {
        &self.start.first
    }

    /// Whether everything that starts with the prefix matches.
    pub fn is_only_prefix(&self) -> bool {
        let is_empty = |run: &Run| run.first.is_empty() && run.after_wildcards.is_empty();
        self.start.after_wildcards.is_empty()
            && matches!(&self.after_percents[..], [last] if is_empty(last))
    }
}

/// The pattern that matches only `text`.
pub(super) fn escape(text: &str) -> String {
    text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_")
}
