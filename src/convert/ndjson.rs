//! FHIR NDJSON: every identifier of the system, wherever it stands in a resource.

use super::{Converted, Converter, Direction, LineError};
use crate::fhir::reference::{Handle, Identifier};
use crate::fhir::schema::Holds;
use crate::fhir::tree::{Edits, Node, Tree};
use crate::fhir::url;

/// A number shorter than this is not looked for in other strings, where it could be anything.
const DISTINCTIVE: usize = 6;

/// Converts whole lines.
pub(super) fn convert(bytes: &[u8], converter: &Converter) -> Converted {
    let mut out = Converted::default();
    for line in bytes.split_inclusive(|&byte| byte == b'\n') {
        out.lines += 1;
        if line.trim_ascii().is_empty() {
            out.bytes.extend_from_slice(line);
            continue;
        }
        match resource(line, converter) {
            Ok((text, count)) => {
                out.bytes.extend_from_slice(text.as_bytes());
                out.tally.converted += count;
                out.tally.without += u64::from(count == 0);
            }
            Err(problem) => out.errors.push(LineError { line: out.lines, problem }),
        }
    }
    out
}

fn resource(line: &[u8], converter: &Converter) -> Result<(String, u64), String> {
    let tree = Tree::parse(line, 128)
        .map_err(|problem| format!("the line is not one FHIR resource: {problem}"))?;
    let (mut edits, mut met) = (Edits::default(), Vec::new());
    for node in tree.root().descendants() {
        if node.holds() == Holds::Identifier
            && let Some(old) = Identifier::of(node)
            && let Some(new) = converter.identifier(&old)?
        {
            edits.set(node, "system", new.system);
            edits.set(node, "value", new.value.as_str());
            met.push((old.value, new.value));
        } else if let Some(text) =
            node.value().filter(|_| matches!(node.name(), "reference" | "url" | "ifNoneExist"))
            && let (front, query) =
                text.split_at_checked(text.find('?').map_or(0, |at| at + 1)).unwrap_or_default()
            && let Some(Handle::Identifier(old)) = Handle::from_query(query)
            && let Some(new) = converter.identifier(&old)?
        {
            edits.replace(
                node,
                format!("{front}identifier={}|{}", new.system, url::segment(&new.value)),
            );
            met.push((old.value, new.value));
        }
    }
    for node in
        tree.root().descendants().filter(|node| node.holds() != Holds::Base64 && !node.is_literal())
    {
        if let Some(text) = converter.in_text(node, &met, &edits)? {
            edits.replace(node, text);
        }
    }
    Ok((tree.write(&edits), met.len() as u64))
}

impl Converter {
    /// `None` if it is not of the system that is converted from.
    fn identifier(&self, old: &Identifier) -> Result<Option<Identifier>, String> {
        let local = self.keyring.context();
        let (is_wanted, system) = match self.direction {
            Direction::Issue => (
                self.systems.get(&old.system).is_some_and(|system| system.uri == self.system),
                local,
            ),
            // People of the other kind have their IDs under the same system.
            _ if self.keyring.resolve(self.kind.other(), &old.value).is_ok() => return Ok(None),
            Direction::Reverse => (old.system == local, self.system.as_str()),
            Direction::Rekey => (old.system == local, local),
        };
        is_wanted
            .then(|| {
                Ok(Identifier {
                    system: system.into(),
                    value: self.convert(&old.value)?.to_string(),
                })
            })
            .transpose()
    }

    /// A string with the numbers that it repeats converted, or a local ID in it moved to the primary key.
    fn in_text(
        &self,
        node: Node<'_>,
        met: &[(String, String)],
        edits: &Edits,
    ) -> Result<Option<String>, String> {
        let Some(old) = node.value().filter(|_| !edits.settles(node)) else { return Ok(None) };
        let Some(system) =
            self.systems.get(&self.system).filter(|_| self.direction == Direction::Issue)
        else {
            return Ok(self
                .keyring
                .rekey_in(&old, |kind, _| kind == self.kind)
                .filter(|_| self.direction == Direction::Rekey));
        };
        let mut text = old.to_string();
        for (number, id) in met.iter().filter(|(number, _)| number.len() >= DISTINCTIVE) {
            text = text
                .replace(number, id)
                .replace(&number.replace(|c: char| !c.is_alphanumeric(), ""), id);
        }
        if let Some(pattern) = &system.pattern {
            text = pattern
                .replace_all(&text, |found: &regex::Captures<'_>| {
                    self.convert(found.get_match().as_str())
                        .map_or("masked".into(), |id| id.to_string())
                })
                .into_owned();
        }
        if system
            .uris()
            .any(|uri| url::decode(&text).is_some_and(|text| text.contains(&format!("{uri}|"))))
        {
            return Err(
                "a search in the resource gives a number in a way that cannot be converted".into(),
            );
        }
        Ok(Some(text).filter(|text| *text != old))
    }
}
