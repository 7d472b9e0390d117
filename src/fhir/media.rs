//! Media types.

pub(crate) const FORM: &str = "application/x-www-form-urlencoded";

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

/// Whether an `Accept` header or a `_format` allows FHIR's JSON.
pub(crate) fn accepts_json(accept: &str) -> bool {
    let is_wanted = |range: &&str| {
        parameters(range)
            .all(|(name, value)| name != "q" || value.parse::<f32>().is_ok_and(|q| q > 0.0))
    };
    let mut ranges = accept.split(',').filter(is_wanted).filter_map(essence);
    ranges.any(|range| {
        matches!(
            range.as_str(),
            "" | "json"
                | "*/*"
                | "application/*"
                | "application/json"
                | "application/fhir+json"
                | "application/json+fhir"
        )
    })
}
