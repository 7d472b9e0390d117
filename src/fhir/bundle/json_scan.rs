//! Where the entries of a JSON Bundle end.

use super::split::Scanner;

const OPENING: &[u8] = b"{\"entry\":[";

#[derive(Default)]
pub(super) struct JsonScanner {
    at: usize,
    depth: usize,
    in_string: bool,
    /// Where the name of the Bundle's current member starts.
    member: usize,
    in_entries: bool,
    /// The last comma between two entries.
    comma: Option<usize>,
    longest: usize,
}

impl Scanner for JsonScanner {
    fn scan(&mut self, buffer: &[u8]) {
        while let Some(rest) = buffer.get(self.at..).filter(|rest| !rest.is_empty()) {
            if self.in_string {
                let found = memchr::memchr2(b'"', b'\\', rest);
                let is_escape = found.and_then(|at| rest.get(at)) == Some(&b'\\');
                self.in_string = found.is_none() || is_escape;
                self.at += found.map_or(rest.len(), |at| at + 1 + usize::from(is_escape));
                continue;
            }
            match (rest.first(), self.depth) {
                (Some(b'"'), depth) => {
                    self.in_string = true;
                    self.member = if depth == 1 { self.at } else { self.member };
                }
                (Some(b'['), 1) => {
                    let name = buffer
                        .get(self.member..self.at)
                        .and_then(|text| text.trim_ascii_end().strip_suffix(b":"));
                    self.in_entries = name.is_some_and(|name| {
                        serde_json::from_slice::<String>(name).is_ok_and(|name| name == "entry")
                    });
                    self.depth += 1;
                }
                (Some(b'[' | b'{'), _) => self.depth += 1,
                (Some(b']' | b'}'), depth) => {
                    self.depth = depth.saturating_sub(1);
                    self.in_entries &= depth > 2;
                }
                (Some(b','), 2) if self.in_entries => {
                    self.longest = self.longest_piece();
                    self.comma = Some(self.at);
                }
                _ => {}
            }
            self.at += 1;
        }
    }

    fn longest_piece(&self) -> usize {
        self.longest.max(self.at - self.comma.unwrap_or(0))
    }

    fn cut(&mut self, buffer: &mut Vec<u8>) -> Option<Vec<u8>> {
        let comma = self.comma?;
        let after = buffer.get(comma + 1..)?;
        // With no entry after it, the comma is an error that the cut would mend.
        after.trim_ascii_start().first().filter(|&&byte| byte != b']')?;
        let mut window = std::mem::replace(buffer, [OPENING, after].concat());
        window.truncate(comma);
        if window.trim_ascii_end().ends_with(b"[") {
            window.push(b',');
        }
        window.extend_from_slice(b"]}");
        let moved = |at: usize| (at + OPENING.len()).saturating_sub(comma + 1);
        (self.at, self.member, self.comma) = (moved(self.at), moved(self.member), None);
        Some(window)
    }
}
