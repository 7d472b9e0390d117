//! Media types, and FHIR's two formats.

pub(crate) const FORM: &str = "application/x-www-form-urlencoded";
pub(crate) const JSON_PATCH: &str = "application/json-patch+json";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Format {
    #[default]
    Json,
    Xml,
}

impl Format {
    /// By how a document begins. Some servers label their XML `text/plain`.
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        if bytes.trim_ascii_start().starts_with(b"<") { Self::Xml } else { Self::Json }
    }

    /// The format that a media type or a `_format` names outright.
    pub(crate) fn named(media_type: &str) -> Option<Self> {
        match essence(media_type)?.as_str() {
            "json" | "application/json" | "application/fhir+json" | "application/json+fhir" => {
                Some(Self::Json)
            }
            "xml"
            | "text/xml"
            | "application/xml"
            | "application/fhir+xml"
            | "application/xml+fhir" => Some(Self::Xml),
            _ => None,
        }
    }

    /// The format that an `Accept` header likes best, if it takes either.
    pub(crate) fn accepted(accept: &str) -> Option<Self> {
        let rate = |range: &str| {
            let quality = parameters(range)
                .find(|(name, _)| *name == "q")
                .map_or(Some(1.0), |(_, q)| q.parse::<f32>().ok())?;
            let is_any = matches!(essence(range)?.as_str(), "" | "*/*" | "application/*");
            let format = if is_any { Self::Json } else { Self::named(range)? };
            (quality > 0.0).then_some((((quality * 1000.0) as u32, !is_any), format))
        };
        accept.rsplit(',').filter_map(rate).max_by_key(|(rank, _)| *rank).map(|(_, format)| format)
    }

    pub(crate) fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/fhir+json; charset=utf-8",
            Self::Xml => "application/fhir+xml; charset=utf-8",
        }
    }
}

/// A media type, lower-cased and without its parameters. `None` if those ask for
/// another character set or another release of FHIR.
pub(crate) fn essence(media_type: &str) -> Option<String> {
    let media_type = media_type.to_ascii_lowercase();
    let is_supported = |(name, value): (&str, &str)| match name {
        "charset" => matches!(value, "utf-8" | "utf8" | "us-ascii"),
        "fhirversion" => matches!(value, "4.0" | "4.0.0" | "4.0.1"),
        _ => true,
    };
    // A `+` that was not encoded in `_format` has become a space.
    let essence = media_type.split(';').next()?.trim().replace(' ', "+");
    parameters(&media_type).all(is_supported).then_some(essence)
}

fn parameters(media_type: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = media_type.split(';').skip(1).filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, value)| (name.trim(), value.trim().trim_matches('"')))
}

/// The bytes that a Binary holds.
pub(crate) fn binary_data(binary: super::tree::Node<'_>) -> Option<Vec<u8>> {
    let text: String = binary.text("data").unwrap_or_default().split_whitespace().collect();
    data_encoding::BASE64.decode(text.as_bytes()).ok()
}
