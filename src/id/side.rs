//! A person's ID on either side of a request, as two types that cannot be mixed up.

use serde::{Deserialize, Serialize};

macro_rules! side {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub(crate) struct $name(String);

        impl $name {
            pub(crate) fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<String> for $name {
            fn from(id: String) -> Self {
                Self(id)
            }
        }

        impl From<&str> for $name {
            fn from(id: &str) -> Self {
                Self(id.to_owned())
            }
        }
    };
}

side! {
    /// An ID of the context that is asking.
    CallerId
}

side! {
    /// An ID of the context that holds the record.
    TargetId
}

/// How one context knows a person.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Person<Id> {
    /// What references name: the repository's id, or else the local ID.
    pub(crate) id: Id,
    /// The derived ID.
    pub(crate) local: Id,
}
