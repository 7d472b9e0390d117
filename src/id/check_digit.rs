//! The check-digit schemes that a global ID system can declare.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum CheckDigit {
    /// ISO/IEC 7812.
    Luhn,
    /// Luhn over the prefix 80840 and the value: the US National Provider Identifier.
    Npi,
    /// Weights falling to 1, and a sum divisible by 11: the NHS number.
    Mod11,
    /// ISO/IEC 7064 MOD 97-10.
    Mod97,
}

impl CheckDigit {
    pub(super) fn accepts(self, value: &str) -> bool {
        if !value.bytes().all(|byte| byte.is_ascii_digit()) {
            return false;
        }
        let digits = value.bytes().map(|byte| usize::from(byte - b'0'));
        match self {
            Self::Luhn => luhn(digits),
            Self::Npi => luhn([8, 0, 8, 4, 0].into_iter().chain(digits)),
            Self::Mod11 => {
                digits.rev().zip(1..).map(|(d, weight)| d * weight).sum::<usize>() % 11 == 0
            }
            Self::Mod97 => digits.fold(0, |rest, d| (rest * 10 + d) % 97) == 1,
        }
    }
}

fn luhn(digits: impl DoubleEndedIterator<Item = usize>) -> bool {
    let weighted = digits.rev().enumerate().map(|(at, digit)| digit << (at % 2));
    weighted.map(|n| n / 10 + n % 10).sum::<usize>() % 10 == 0
}
