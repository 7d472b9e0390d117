//! One value.

use std::sync::Arc;
use zeroize::Zeroizing;

use crate::id::{Keyring, Kind, Systems, ValueError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    /// National numbers to local IDs.
    Issue,
    /// Local IDs to national numbers.
    Reverse,
    /// Local IDs of any live key to those of the primary.
    Rekey,
}

/// Each thread needs a clone of its own.
#[derive(Clone)]
pub(crate) struct Converter {
    pub(crate) keyring: Keyring,
    pub(crate) systems: Arc<Systems>,
    pub(crate) kind: Kind,
    /// The URI of a declared system.
    pub(crate) system: String,
    pub(crate) direction: Direction,
}

impl Converter {
    /// The error says what is wrong, and does not repeat the value.
    pub(super) fn convert(&self, value: &str) -> Result<Zeroizing<String>, String> {
        if self.direction == Direction::Issue {
            return self.issue(value).map(Zeroizing::new);
        }
        let global = self
            .keyring
            .resolve(self.kind, value.trim())
            .map_err(|error| format!("the value is {error}"))?;
        match (self.direction, self.systems.spell(&global)) {
            (Direction::Rekey, _) => {
                Ok(Zeroizing::new(self.keyring.issue(self.kind, &global).encode()))
            }
            (_, Some((system, number))) if system == self.system => Ok(number),
            _ => Err("the ID was made from a number of another system than --system".into()),
        }
    }

    fn issue(&self, value: &str) -> Result<String, String> {
        const REMEDY: &str = "export the file again with that column as text";
        if is_scientific(value.trim()) {
            return Err(format!(
                "a spreadsheet has rounded the value to scientific notation; {REMEDY}"
            ));
        }
        match self.systems.read(&self.system, value) {
            Ok(global) => Ok(self.keyring.issue(self.kind, &global).encode()),
            Err(_) if self.keyring.resolve(self.kind, value.trim()).is_ok() => {
                Err("the value is a local ID already".into())
            }
            Err(ValueError::Length { found, allowed })
                if allowed.iter().all(|length| found < *length) =>
            {
                Err(format!(
                    "{}; if a spreadsheet has dropped leading zeros, {REMEDY}",
                    ValueError::Length { found, allowed }
                ))
            }
            Err(error) => Err(error.to_string()),
        }
    }
}

/// `1.23E+08` or `1,23E+08`. A system that allows letters and ignores the dot would take it for a number.
fn is_scientific(value: &str) -> bool {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    value.split_once(['E', 'e']).is_some_and(|(mantissa, exponent)| {
        let has_point = mantissa
            .split_once(['.', ','])
            .is_some_and(|(whole, rest)| whole.len() == 1 && is_digits(whole) && is_digits(rest));
        exponent.strip_prefix('+').map_or(has_point && is_digits(exponent), |exponent| {
            is_digits(exponent) && (has_point || is_digits(mantissa))
        })
    })
}
