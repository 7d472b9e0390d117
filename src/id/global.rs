//! A person's national number, in the fixed-width form that is encrypted.

use subtle::ConstantTimeEq;
use zeroize::ZeroizeOnDrop;

/// The longest value that fits, in bytes.
pub(super) const MAX_VALUE: usize = 21;
const UUID_FORM: u8 = 0x80;
const UUID_LEN: usize = 16;

/// `system | form | value, zero-padded`. Wiped on drop, and never printed.
#[derive(Clone, ZeroizeOnDrop)]
pub(crate) struct GlobalId([u8; Self::LEN]);

/// What a global ID holds.
pub(super) enum Value<'a> {
    Text(&'a [u8]),
    Uuid(&'a [u8; UUID_LEN]),
}

impl GlobalId {
    pub(crate) const LEN: usize = 2 + MAX_VALUE;

    /// `None` if the value is empty or does not fit.
    pub(super) fn new(system: u8, value: Value<'_>) -> Option<Self> {
        let (form, bytes) = match value {
            Value::Text(text) if (1..=MAX_VALUE).contains(&text.len()) => (text.len() as u8, text),
            Value::Text(_) => return None,
            Value::Uuid(uuid) => (UUID_FORM, uuid.as_slice()),
        };
        let mut id = Self([0; Self::LEN]);
        let [first, second, rest @ ..] = &mut id.0;
        (*first, *second) = (system, form);
        rest.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(id)
    }

    /// Accepts only what [`Self::new`] can make: a known form and zero padding.
    pub(crate) fn from_bytes(bytes: &[u8; Self::LEN]) -> Option<Self> {
        let [_, form, rest @ ..] = bytes;
        let used = match *form {
            UUID_FORM => UUID_LEN,
            0 => return None,
            length => usize::from(length),
        };
        let padding = rest.get(used..)?;
        padding.iter().all(|&byte| byte == 0).then(|| Self(*bytes))
    }

    pub(crate) fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }

    pub(crate) fn shares_system_with(&self, other: &Self) -> bool {
        self.system() == other.system()
    }

    pub(super) fn system(&self) -> u8 {
        self.0[0]
    }

    pub(super) fn value(&self) -> Option<Value<'_>> {
        let [_, form, rest @ ..] = &self.0;
        match *form {
            UUID_FORM => rest.first_chunk().map(Value::Uuid),
            length => rest.get(..usize::from(length)).map(Value::Text),
        }
    }
}

impl PartialEq for GlobalId {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}
