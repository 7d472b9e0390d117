//! Creates, updates, patches and deletes, alone or as a transaction.

use http::Method;

use super::{
    Action, Instance, Interaction, Reader, Rejected, Request, Search, Setting, Shape, invalid,
    segments, type_named,
};
use crate::fhir::ownership::{self, Rule};
use crate::fhir::patch::Patch;
use crate::fhir::rewrite::people_named;
use crate::fhir::schema::Type;
use crate::fhir::tree::{Node, Tree};
use crate::fhir::url;

/// One request as a client sent it, over HTTP or as a Bundle's entry.
#[derive(Clone, Default)]
pub(crate) struct Submission {
    pub(crate) method: Method,
    /// What follows the FHIR base.
    pub(crate) path: String,
    pub(crate) parameters: Vec<(String, String)>,
    pub(crate) content: Option<Content>,
    pub(crate) if_match: Option<String>,
    pub(crate) if_none_exist: Option<String>,
    pub(crate) if_none_match: Option<String>,
    pub(crate) if_modified_since: Option<std::time::SystemTime>,
    /// By which the other entries of a transaction refer to it.
    pub(crate) full_url: Option<String>,
}

/// A body, as JSON whatever it came as.
#[derive(Clone)]
pub(crate) enum Content {
    Resource(String),
    JsonPatch(String),
}

pub(crate) struct Writes {
    pub(crate) entries: Vec<Write>,
    pub(crate) is_transaction: bool,
}

pub(crate) struct Write {
    pub(crate) of_type: &'static Type,
    pub(crate) verb: Verb,
    pub(crate) subject: Subject,
    pub(crate) if_match: Option<String>,
    pub(crate) full_url: Option<String>,
}

pub(crate) enum Verb {
    Create(String),
    Update(String),
    Patch(Patch),
    Delete,
}

/// Which resource is written.
pub(crate) enum Subject {
    New,
    Instance(Instance),
    /// The one that a condition matches, if one does.
    Matching(Search),
}

impl Request {
    pub(crate) fn parse_writes(
        submissions: Vec<Submission>,
        is_transaction: bool,
        setting: &Setting<'_>,
    ) -> Result<Self, Rejected> {
        let mut reader = Reader::new(setting, true);
        let entries = submissions
            .into_iter()
            .map(|submission| reader.write(submission))
            .collect::<Result<_, _>>()?;
        Ok(reader.finish(Interaction::Write(Writes { entries, is_transaction }), Shape::Whole))
    }
}

impl Reader<'_> {
    fn write(&mut self, submission: Submission) -> Result<Write, Rejected> {
        let Submission {
            method, path, parameters, content, if_match, if_none_exist, full_url, ..
        } = submission;
        let segments = segments(&path)?;
        let (of_type, id) = match segments.as_slice() {
            [name] => (type_named(name)?, None),
            [name, id] => (type_named(name)?, Some(id)),
            _ => return Err(invalid("the gateway does not support this interaction")),
        };
        let (verb, action) = match (method, content) {
            (Method::POST, Some(Content::Resource(text))) if id.is_none() => {
                (Verb::Create(self.resource(of_type, None, text)?), Action::Create)
            }
            (Method::PUT, Some(Content::Resource(text))) => {
                (Verb::Update(self.resource(of_type, id.map(AsRef::as_ref), text)?), Action::Update)
            }
            (Method::PATCH, Some(content)) => (Verb::Patch(self.patch(content)?), Action::Update),
            (Method::DELETE, _) => (Verb::Delete, Action::Delete),
            (Method::POST | Method::PUT | Method::PATCH, None) => {
                return Err(invalid("the request has no body"));
            }
            _ => return Err(invalid("the gateway does not support this interaction")),
        };
        match ownership::rule(of_type.name) {
            Some(Rule::Owned(_) | Rule::OwnedAt(_)) => {}
            Some(Rule::Patient) if action == Action::Update && id.is_some() => {}
            _ => {
                return Err(Rejected::Forbidden(format!(
                    "this write of {} would reach beyond one patient's record",
                    of_type.name
                )));
            }
        }
        self.need(action, Some(of_type));
        let subject = match (id, action, if_none_exist) {
            (Some(id), ..) => Subject::Instance(self.instance(of_type, id, None, &parameters)?),
            (None, Action::Create, condition) => {
                self.only_patient(&parameters, "a create")?;
                match condition {
                    Some(condition) => {
                        let query =
                            condition.split_once('?').map_or(&*condition, |(_, query)| query);
                        Subject::Matching(
                            self.condition(of_type, url::parse_query(query).unwrap_or_default())?,
                        )
                    }
                    None => Subject::New,
                }
            }
            (None, ..) => Subject::Matching(self.condition(of_type, parameters)?),
        };
        if matches!((&verb, &subject), (Verb::Update(_), Subject::Matching(_))) {
            self.need(Action::Create, Some(of_type));
        }
        Ok(Write { of_type, verb, subject, if_match, full_url })
    }

    /// What a condition finds shows in the outcome, so it must be able to find all.
    fn condition(
        &mut self,
        of_type: &'static Type,
        parameters: Vec<(String, String)>,
    ) -> Result<Search, Rejected> {
        if parameters.is_empty() || parameters.iter().any(|(_, value)| value.is_empty()) {
            return Err(invalid(
                "name the resource by its id, or by search parameters that each have a value",
            ));
        }
        self.consulted.insert(of_type.name);
        let search = self.search(of_type, parameters)?;
        if search.includes.is_empty() && search.count.is_none() {
            Ok(search)
        } else {
            Err(invalid("a condition takes no `_include` or `_count`"))
        }
    }

    fn resource(
        &mut self,
        of_type: &Type,
        id: Option<&str>,
        text: String,
    ) -> Result<String, Rejected> {
        let tree = self.parse_body(&text)?;
        let root = tree.root();
        if root.type_name() != of_type.name {
            return Err(invalid(format!("the body is not a {}", of_type.name)));
        }
        if id.is_some_and(|id| root.text("id").is_none_or(|own| own != id)) {
            return Err(invalid("the resource's id is not the id in the URL"));
        }
        if root
            .at_path("meta.tag.code")
            .iter()
            .any(|code| code.value().is_some_and(|code| code == "SUBSETTED"))
        {
            return Err(invalid(
                "the resource was read with `_elements` or `_summary`, and writing it would erase the rest",
            ));
        }
        self.name_people_in(root);
        Ok(text)
    }

    fn patch(&mut self, content: Content) -> Result<Patch, Rejected> {
        let patch = Patch::parse(content, self.setting.nesting)?;
        self.name_people_in(self.parse_body(&patch.new_values())?.root());
        Ok(patch)
    }

    fn parse_body<'t>(&self, text: &'t str) -> Result<Tree<'t>, Rejected> {
        Tree::parse(text.as_bytes(), self.setting.nesting).map_err(Rejected::unreadable)
    }

    fn name_people_in(&mut self, resource: Node<'_>) {
        people_named(resource, self.setting).into_iter().for_each(|named| _ = self.place_of(named));
    }
}
