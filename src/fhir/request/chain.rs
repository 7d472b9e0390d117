//! Chains and `_has`, which match by what other resources hold.
//!
//! The answer tells the caller something about those resources, so they must be the
//! patient's own or nobody's, and wholly within the grant.

use super::search::names_owner;
use super::value::Value;
use super::{Reader, Rejected, invalid, type_named, unknown_parameter};
use crate::fhir::ownership::{self, Rule};
use crate::fhir::schema::{Parameter, Type};

const MAX_LINKS: usize = 3;

/// References that stay within one record. Others, such as `focus` or `part-of`, may
/// lead to a mother's or a donor's.
const WITHIN_RECORD: &[&str] = &[
    "based-on",
    "care-team",
    "claim",
    "condition",
    "context",
    "diagnosis",
    "encounter",
    "episode-of-care",
    "goal",
    "has-member",
    "prescription",
    "reason-reference",
    "request",
    "result",
    "specimen",
];

impl Reader<'_> {
    /// Reads one parameter of `of_type`, `links` references away from the type searched.
    pub(super) fn criterion(
        &mut self,
        of_type: &'static Type,
        name: &str,
        value: &str,
        links: usize,
    ) -> Result<(String, Vec<Value>), Rejected> {
        if links > MAX_LINKS {
            return Err(invalid(format!("a chain may have at most {MAX_LINKS} links")));
        }
        if let Some(reverse) = name.strip_prefix("_has:") {
            let [source, link, rest] = reverse.splitn(3, ':').collect::<Vec<_>>()[..] else {
                return Err(invalid("`_has` is written _has:Type:reference:parameter"));
            };
            let source = type_named(source)?;
            let link = reference_named(source, link)?;
            if ownership::rule(of_type.name) == Some(Rule::Shared)
                || ownership::confining_parameter(source).is_none()
            {
                return Err(leaves_record(link));
            }
            self.follow(source, link, of_type)?;
            self.consulted.insert(source.name);
            let (rest, values) = self.criterion(source, rest, value, links + 1)?;
            return Ok((format!("_has:{}:{}:{rest}", source.name, link.name), values));
        }
        let (head, rest) =
            name.split_once('.').map_or((name, None), |(head, rest)| (head, Some(rest)));
        let (head, modifier) =
            head.split_once(':').map_or((head, None), |(head, modifier)| (head, Some(modifier)));
        let Some(rest) = rest else {
            let parameter =
                of_type.parameter(head).ok_or_else(|| unknown_parameter(head, of_type.name))?;
            return self.values(of_type, parameter, modifier, value);
        };
        let link = reference_named(of_type, head)?;
        let usual = match head {
            "patient" | "subject" => Some("Patient"),
            "encounter" => Some("Encounter"),
            _ => link.targets.only(),
        };
        let target = modifier.or(usual).ok_or_else(|| {
            invalid(format!("a chain through `{head}` needs a type, as in {head}:Type.parameter"))
        })?;
        let target = type_named(target)?;
        self.follow(of_type, link, target)?;
        self.consulted.insert(target.name);
        let (rest, values) = self.criterion(target, rest, value, links + 1)?;
        Ok((format!("{head}:{}.{rest}", target.name), values))
    }

    fn follow(&self, source: &Type, link: &Parameter, target: &Type) -> Result<(), Rejected> {
        if !link.targets.allow(target.name) {
            return Err(invalid(format!(
                "`{}` of {} cannot point at a {}",
                link.name, source.name, target.name
            )));
        }
        // Where a resource has several patients, the chain could match by any of them.
        let has_one_owner = || {
            let mut paths = ownership::owner_paths(source.name).into_iter();
            paths.all(|path| source.element(path).is_some_and(|element| !element.repeats()))
        };
        let stays = match ownership::rule(target.name) {
            Some(Rule::Shared) => true,
            Some(Rule::Patient) => names_owner(source, link) && has_one_owner(),
            Some(Rule::Owned(_)) => {
                WITHIN_RECORD.contains(&link.name)
                    && ownership::rule(source.name) != Some(Rule::Shared)
            }
            _ => false,
        };
        if stays { Ok(()) } else { Err(leaves_record(link)) }
    }
}

pub(super) fn reference_named(
    of_type: &'static Type,
    name: &str,
) -> Result<&'static Parameter, Rejected> {
    let parameter = of_type.parameter(name).ok_or_else(|| unknown_parameter(name, of_type.name))?;
    if parameter.is_reference() {
        Ok(parameter)
    } else {
        Err(invalid(format!("`{}` is not a reference", parameter.name)))
    }
}

fn leaves_record(link: &Parameter) -> Rejected {
    Rejected::Forbidden(format!(
        "a search through `{}` could reach another patient's record",
        link.name
    ))
}
