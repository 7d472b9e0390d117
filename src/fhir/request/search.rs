//! A search, confined to one patient whatever its parameters say.

use super::value::{Value, not_the_patient};
use super::{Include, Names, Reader, Rejected, invalid, quoted, unknown_parameter};
use crate::fhir::ownership::{self, Rule};
use crate::fhir::schema::{self, Parameter, Type};
use crate::fhir::url;

pub(crate) struct Search {
    pub(crate) of_type: &'static Type,
    confined_by: &'static str,
    criteria: Vec<(String, Vec<Value>)>,
    pub(crate) includes: Vec<Include>,
    /// The page size, if the client gave one.
    pub(crate) count: Option<usize>,
}

impl Search {
    /// The path and query to send, with these parameters of the gateway's own.
    pub(crate) fn url(&self, names: &Names<'_>, extra: &[(&str, String)]) -> String {
        // With the type, because some servers match no bare id.
        let prefix = if self.of_type.name == "Patient" { "" } else { "Patient/" };
        let confinement = (self.confined_by, format!("{prefix}{}", names.patient.as_str()));
        let criteria = self.criteria.iter().map(|(name, values)| {
            (
                name.as_str(),
                values.iter().map(|value| value.fill(names)).collect::<Vec<_>>().join(","),
            )
        });
        let pairs = std::iter::once(confinement).chain(criteria).chain(extra.iter().cloned());
        url::with_query(&format!("/{}", self.of_type.name), pairs)
    }
}

/// Whether the parameter says whose resource it is.
pub(super) fn names_owner(of_type: &Type, parameter: &Parameter) -> bool {
    let owners = ownership::owner_paths(of_type.name);
    parameter.is_reference()
        && parameter.paths().next().is_some()
        && parameter.paths().all(|path| owners.contains(&path))
}

impl Reader<'_> {
    pub(super) fn search(
        &mut self,
        of_type: &'static Type,
        parameters: Vec<(String, String)>,
    ) -> Result<Search, Rejected> {
        let Some(confined_by) = ownership::confining_parameter(of_type) else {
            let hint = match ownership::rule(of_type.name) {
                Some(Rule::Withheld) => "",
                _ => "; read one by its id",
            };
            return Err(Rejected::Forbidden(format!(
                "a search of {} cannot be confined to one patient{hint}",
                of_type.name
            )));
        };
        self.types.insert(of_type.name);
        let mut search = Search {
            of_type,
            confined_by: confined_by.name,
            criteria: Vec::new(),
            includes: Vec::new(),
            count: None,
        };
        for (name, value) in parameters {
            let plain = |value| (name.clone(), vec![Value::Plain(value)]);
            match name.split(':').next().unwrap_or("") {
                "_count" if name == "_count" => {
                    search.count = Some(
                        value.parse().map_err(|_| invalid("`_count` must be a whole number"))?,
                    )
                }
                "_total" if matches!(&*value, "none" | "estimate" | "accurate") => {
                    search.criteria.push(plain(value))
                }
                "_total" => return Err(invalid("`_total` is none, estimate or accurate")),
                "_sort" if name == "_sort" => search.criteria.push(plain(sort(of_type, value)?)),
                "_include" | "_revinclude" => {
                    for include in self.includes(of_type, &name, &value)? {
                        search.criteria.push(plain(include.value.clone()));
                        search.includes.push(include);
                    }
                }
                _ if self.repeats_confinement(of_type, &name, &value)? => {}
                _ => {
                    let criterion = self.criterion(of_type, &name, &value, 0)?;
                    search.criteria.extend((!value.is_empty()).then_some(criterion));
                }
            }
        }
        Ok(search)
    }

    /// Whether the parameter just names the patient, as the gateway will anyway.
    fn repeats_confinement(
        &mut self,
        of_type: &'static Type,
        name: &str,
        value: &str,
    ) -> Result<bool, Rejected> {
        let is_owner = |name| {
            matches!(name, "patient" | "subject")
                && of_type.parameter(name).is_none_or(|found| names_owner(of_type, found))
        };
        let (parameter, rest) = name
            .split_at_checked(name.find([':', '.']).unwrap_or(name.len()))
            .unwrap_or((name, ""));
        let rest = rest.strip_prefix(":Patient").unwrap_or(rest);
        let is_by_identifier = match (of_type.name, parameter, rest) {
            ("Patient", "_id", "") => false,
            ("Patient", "identifier", "") => true,
            (_, name, "" | "._id") if is_owner(name) => false,
            (_, name, ":identifier" | ".identifier") if is_owner(name) => true,
            (_, name, rest)
                if is_owner(name)
                    && rest.strip_prefix(':').and_then(schema::resource).is_some() =>
            {
                return Err(not_the_patient());
            }
            _ => return Ok(false),
        };
        for alternative in value.split(',') {
            let id = if is_by_identifier { self.own_identifier(alternative)? } else { alternative };
            self.patient(id)?;
        }
        Ok(true)
    }
}

/// An order by people's IDs or numbers would tell something of them.
fn sort(of_type: &Type, value: String) -> Result<String, Rejected> {
    for name in value.split(',').map(|key| key.trim_start_matches('-')) {
        let parameter =
            of_type.parameter(name).ok_or_else(|| unknown_parameter(name, "`_sort`"))?;
        if parameter.is_reference() || matches!(name, "identifier" | "_text" | "_content") {
            return Err(invalid(format!("results cannot be sorted by {}", quoted(name))));
        }
    }
    Ok(value)
}
