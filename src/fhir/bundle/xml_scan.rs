//! Where the entries of an XML Bundle end.

use memchr::memmem;

use super::split::Scanner;

#[derive(Default)]
pub(super) struct XmlScanner {
    at: usize,
    length: usize,
    depth: usize,
    inside: Inside,
    /// Where the markup that it is inside began.
    began: usize,
    /// The Bundle's own start tag, which declares the prefixes.
    opening: Vec<u8>,
    /// The end of the last entry.
    boundary: Option<usize>,
    longest: usize,
}

#[derive(Clone, Copy, Default)]
enum Inside {
    #[default]
    Text,
    Tag,
    /// A quoted value, a comment, a CDATA section or an instruction, up to these bytes.
    Until(&'static [u8]),
}

impl XmlScanner {
    /// Moves on by one piece. `None` if that needs more bytes.
    fn step(&mut self, buffer: &[u8]) -> Option<()> {
        let rest = buffer.get(self.at..)?;
        match self.inside {
            Inside::Text => {
                self.at += memchr::memchr(b'<', rest).unwrap_or(rest.len());
                self.began = self.at;
                (self.inside, self.at) = match buffer.get(self.at..)?.first_chunk::<4>()? {
                    [_, b'!', b'-', _] => (Inside::Until(b"-->"), self.at + 4),
                    [_, b'!', b'[', _] => (Inside::Until(b"]]>"), self.at + 4),
                    [_, b'?', ..] => (Inside::Until(b"?>"), self.at + 2),
                    _ => (Inside::Tag, self.at + 1),
                };
            }
            Inside::Until(end) => {
                let found = memmem::find(rest, end);
                self.at += found.map_or(rest.len().saturating_sub(end.len()), |at| at + end.len());
                self.inside =
                    found.map(|_| if end.len() == 1 { Inside::Tag } else { Inside::Text })?;
            }
            Inside::Tag => {
                let found = memchr::memchr3(b'>', b'"', b'\'', rest);
                self.at += found.map_or(rest.len(), |at| at + 1);
                self.inside = match rest.get(found?)? {
                    b'"' => Inside::Until(b"\""),
                    b'\'' => Inside::Until(b"'"),
                    _ => self.tag(buffer.get(self.began..self.at)?),
                };
            }
        }
        Some(())
    }

    fn tag(&mut self, tag: &[u8]) -> Inside {
        if tag.starts_with(b"</") {
            self.depth = self.depth.saturating_sub(1);
            if self.depth == 1 && name(tag).ends_with(b"entry") {
                self.longest = self.longest.max(self.at - self.boundary.unwrap_or(0));
                self.boundary = Some(self.at);
            }
        } else if !tag.ends_with(b"/>") {
            self.opening =
                if self.depth == 0 { tag.to_vec() } else { std::mem::take(&mut self.opening) };
            self.depth += 1;
        }
        Inside::Text
    }
}

fn name(tag: &[u8]) -> &[u8] {
    tag.split(|byte| byte.is_ascii_whitespace() || b"</>".contains(byte))
        .find(|word| !word.is_empty())
        .unwrap_or_default()
}

impl Scanner for XmlScanner {
    fn scan(&mut self, buffer: &[u8]) {
        while self.step(buffer).is_some() {}
        self.length = buffer.len();
    }

    fn longest_piece(&self) -> usize {
        self.longest.max(self.length - self.boundary.unwrap_or(0))
    }

    fn cut(&mut self, buffer: &mut Vec<u8>) -> Option<Vec<u8>> {
        let boundary = self.boundary.take()?;
        let mut window =
            std::mem::replace(buffer, [&self.opening, buffer.get(boundary..)?].concat());
        window.truncate(boundary);
        window.extend([b"</", name(&self.opening), b">"].concat());
        let moved = |at: usize| (at + self.opening.len()).saturating_sub(boundary);
        (self.at, self.began, self.length) = (moved(self.at), moved(self.began), buffer.len());
        Some(window)
    }
}
