//! What a patient's R4 Consents say of one request.
//!
//! Some conditions cannot be judged, such as a Group as actor, or a period that cannot be
//! read. A deny with such a condition applies, and a permit with one does not.

use serde_json::Value;
use std::collections::BTreeSet;

use super::coverage::Coverage;
use super::request::Action;
use super::schema;
use super::section::Selector;
use super::time::Clock;
use super::value::{codes, codings, items, text, token};

/// The request that a consent is held against.
pub(crate) struct Asking<'a> {
    /// The purpose, and all that it is part of.
    pub(crate) purposes: &'a BTreeSet<String>,
    /// Then a consent that names no purpose has no say.
    pub(crate) must_be_named: bool,
    pub(crate) action: Action,
    pub(crate) clock: &'a Clock,
    /// Whether a Reference is to the requester or their organisation, if that can be told.
    pub(crate) is_requester: &'a dyn Fn(&Value) -> Option<bool>,
    /// Whether a Reference is to another member of the federation than this hospital.
    pub(crate) is_elsewhere: &'a dyn Fn(&Value) -> bool,
    /// Whether a Reference is to the patient, or to someone who speaks for them.
    pub(crate) speaks_for_patient: &'a dyn Fn(&Value) -> bool,
}

/// The patient's word. A deny in one consent beats a permit in another.
pub(crate) struct Word {
    /// What they have permitted for this purpose by name.
    pub(crate) agreed: Coverage,
    pub(crate) denied: Coverage,
    /// What they have permitted in any terms, which lifts a deny around it.
    lifted: Coverage,
}

impl Word {
    const SILENT: Self =
        Self { agreed: Coverage::NOTHING, denied: Coverage::NOTHING, lifted: Coverage::NOTHING };

    fn join(self, other: Self) -> Self {
        Self {
            agreed: self.agreed.or(other.agreed),
            denied: self.denied.or(other.denied),
            lifted: self.lifted.or(other.lifted),
        }
    }
}

/// The References of all actors, for the caller to look up.
pub(crate) fn actors(provision: &Value) -> Vec<&Value> {
    let own = items(provision, "actor").filter_map(|actor| actor.get("reference"));
    own.chain(items(provision, "provision").flat_map(actors)).collect()
}

impl Asking<'_> {
    /// The word of these consents, and the ids of those that have a say.
    pub(crate) fn word_of<'c>(&self, consents: &'c [Value]) -> (Word, Vec<&'c str>) {
        let (mut all, mut ids) = (Word::SILENT, Vec::new());
        for consent in consents.iter().filter(|consent| text(consent, "status") == Some("active")) {
            let word = self.consent(consent);
            if !(word.agreed.is_nothing() && word.denied.is_nothing()) {
                ids.extend(text(consent, "id"));
            }
            all = all.join(word);
        }
        (Word { agreed: all.agreed.without(all.denied.clone()), ..all }, ids)
    }

    fn consent(&self, consent: &Value) -> Word {
        let (scope, rules) = (codes(consent, "scope"), codes(consent, "policyRule"));
        let root = consent.get("provision").unwrap_or(&Value::Null);
        let is_research = scope.contains(&"research");
        // These scopes are about something else than the record, unless they name a purpose.
        let is_elsewhere = scope.iter().any(|scope| matches!(*scope, "adr" | "treatment"))
            || (is_research && !self.purposes.contains("HRESCH"));
        let is_rule = |wanted: &str| rules.iter().any(|rule| rule.starts_with(wanted));
        // R4 has the root as an exception to the rule, and many write it as the rule's own terms.
        // Where it has no type and singles something out, it is read in the way that denies.
        let singles_out = root.get("data").is_some() || recipients(root).next().is_some();
        let around;
        let (root, effect) = match text(root, "type") {
            None if is_rule("OPTOUT") && singles_out => (&Value::Null, Some("deny")),
            None if is_rule("OPTOUT") || (is_rule("OPTIN") && singles_out) => (root, Some("deny")),
            None if is_rule("OPTIN") => (root, Some("permit")),
            Some("permit") if is_rule("OPTOUT") => {
                around = serde_json::json!({"provision": [root]});
                (&around, Some("deny"))
            }
            effect => (root, effect),
        };
        let needs_name = self.must_be_named || is_elsewhere;
        let word = self.provision(root, effect, is_research && !needs_name, needs_name);
        let mut performers = items(consent, "performer").peekable();
        let is_theirs = (performers.peek().is_none() || performers.any(self.speaks_for_patient))
            && items(consent, "verification")
                .all(|check| check.get("verified") != Some(&false.into()))
            && consent.get("modifierExtension").is_none();
        if is_theirs { word } else { Word { denied: word.denied, ..Word::SILENT } }
    }

    /// A nested provision is an exception to the one around it.
    fn provision(
        &self,
        provision: &Value,
        effect: Option<&str>,
        is_named: bool,
        needs_name: bool,
    ) -> Word {
        let (at_most, exactly) = data_of(provision);
        let applies = self.applies(provision);
        if applies == Some(false) {
            return Word::SILENT;
        }
        let is_named = is_named || !codes(provision, "purpose").is_empty();
        let opposite = effect.map(|effect| if effect == "permit" { "deny" } else { "permit" });
        let inner = items(provision, "provision")
            .map(|inner| {
                // R4 requires the type. Without it, doubt denies.
                let effect = text(inner, "type").or(opposite.filter(|other| *other == "deny"));
                self.provision(inner, effect, is_named, needs_name)
            })
            .fold(Word::SILENT, Word::join);
        let whole = |holds| if holds { Coverage::All } else { Coverage::NOTHING };
        let permits = effect == Some("permit");
        let denies = effect.is_some() && !permits && (is_named || !needs_name);
        let lifted = whole(permits).or(inner.lifted).without(inner.denied.clone());
        let agreed = whole(permits && is_named).or(inner.agreed).without(inner.denied.clone());
        let denied = whole(denies).without(lifted.clone()).or(inner.denied).and(at_most);
        let sure = whole(applies.is_some()).and(exactly);
        Word { agreed: agreed.and(sure.clone()), denied, lifted: lifted.and(sure) }
    }

    /// Whether a provision is about this request. `None` if that cannot be told.
    fn applies(&self, provision: &Value) -> Option<bool> {
        let actions: &[&str] = match self.action {
            Action::Read | Action::Identify => &["access", "use", "disclose"],
            _ => &["collect", "correct"],
        };
        let coded = |name, is_wanted: &dyn Fn(&str) -> bool| {
            let codes = codes(provision, name);
            match provision.get(name) {
                None => Some(true),
                Some(_) => (!codes.is_empty()).then(|| codes.into_iter().any(is_wanted)),
            }
        };
        let actors: Vec<_> = recipients(provision)
            .map(|actor| {
                let is_source = codes(actor, "role").contains(&"AUT");
                (self.is_requester)(actor.get("reference").filter(|_| !is_source)?)
            })
            .collect();
        let is_other_custodian = |actor: &Value| {
            is_custodian(actor) && actor.get("reference").is_some_and(self.is_elsewhere)
        };
        let conditions = [
            provision.get("period").map_or(Some(true), |period| self.clock.is_within(period)),
            coded("purpose", &|code| self.purposes.contains(code)),
            coded("action", &|code| actions.contains(&code)),
            match actors.is_empty() || actors.contains(&Some(true)) {
                true => Some(true),
                false => (!actors.contains(&None)).then_some(false),
            },
            provision.get("modifierExtension").is_none().then_some(true),
            (!items(provision, "actor").any(is_other_custodian)).then_some(true),
        ];
        match conditions.contains(&Some(false)) {
            true => Some(false),
            false => (!conditions.contains(&None)).then_some(true),
        }
    }
}

fn is_custodian(actor: &Value) -> bool {
    codes(actor, "role").contains(&"CST")
}

/// The actors, less the custodian, who holds the data and does not ask for it.
fn recipients(provision: &Value) -> impl Iterator<Item = &Value> {
    items(provision, "actor").filter(|actor| !is_custodian(actor))
}

/// The data that a provision may be about, and the data that it surely is about.
fn data_of(provision: &Value) -> (Coverage, Coverage) {
    let mut is_exact = provision.get("dataPeriod").is_none();
    let mut listed = |name, read: fn(&Value) -> Option<String>| {
        let all = if name == "data" {
            items(provision, name).collect()
        } else {
            codings(provision, name)
        };
        let read = all.into_iter().map(read).collect::<Option<Vec<_>>>().unwrap_or_default();
        is_exact &= provision.get(name).is_none() || !read.is_empty();
        read
    };
    let with_system = |coding: &Value| token(coding).filter(|token| !token.starts_with('|'));
    let types = listed("class", |class| Some(schema::resource(text(class, "code")?)?.name.into()));
    let (codes, labels) = (listed("code", with_system), listed("securityLabel", with_system));
    let instances = listed("data", |data| {
        let path = text(data.get("reference")?, "reference")?;
        let (type_name, id) = path.split_once('/')?;
        let is_plain = schema::resource(type_name).is_some() && super::request::is_id(id);
        (is_plain && text(data, "meaning") == Some("instance")).then(|| path.into())
    });
    let selected = |codes| {
        Selector::of(types.clone(), codes, labels.clone())
            .map_or(Coverage::All, |selector| Coverage::Only(vec![selector]))
    };
    let mentioned =
        if codes.is_empty() { Coverage::All } else { Coverage::Mentions(codes.clone()) };
    let named = match instances.is_empty() {
        true => Coverage::All,
        false => Coverage::These(instances.into_iter().collect()),
    };
    let exactly = if is_exact { selected(codes).and(named.clone()) } else { Coverage::NOTHING };
    (selected(Vec::new()).and(mentioned).and(named), exactly)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// How much is agreed and how much denied, of reading for a clinical trial.
    fn word(mut consent: Value, must_be_named: bool) -> [&'static str; 2] {
        consent.as_object_mut().unwrap().entry("status").or_insert("active".into());
        let asking = Asking {
            purposes: &["CLINTRCH".into(), "HRESCH".into()].into(),
            must_be_named,
            action: Action::Read,
            clock: &Clock { now: 1_800_000_000, zone: jiff::tz::TimeZone::UTC },
            is_requester: &|actor| text(actor, "reference").map(|who| who == "me"),
            is_elsewhere: &|actor| text(actor, "reference") == Some("you"),
            speaks_for_patient: &|performer| text(performer, "reference") == Some("patient"),
        };
        let (word, _) = asking.word_of(&[consent]);
        [word.agreed, word.denied].map(|coverage| match coverage {
            Coverage::All => "all",
            _ if coverage.is_nothing() => "none",
            _ => "some",
        })
    }

    #[test]
    fn a_provision_has_a_say_as_far_as_its_conditions_are_known_to_hold() {
        let actor = |reference| json!({"actor": [{"reference": reference}]});
        let (holds, fails, unknown, narrows) =
            (["all", "all"], ["none", "none"], ["none", "all"], ["some", "some"]);
        for (conditions, [if_permit, if_deny]) in [
            (json!({}), holds),
            (json!({"purpose": [{"code": "HMARKT"}]}), fails),
            (json!({"purpose": [{"display": "research"}]}), unknown),
            (json!({"period": {"start": "2027"}}), holds),
            (json!({"period": {"end": "2026"}}), fails),
            (json!({"period": {"end": "never"}}), unknown),
            (json!({"action": [{"coding": [{"code": "access"}]}]}), holds),
            (json!({"action": [{"coding": [{"code": "correct"}]}]}), fails),
            (actor(json!({"reference": "me"})), holds),
            (actor(json!({"reference": "you"})), fails),
            (actor(json!({"display": "some group"})), unknown),
            (
                json!({"actor": [{"role": {"coding": [{"code": "CST"}]}, "reference": {"reference": "us"}}]}),
                holds,
            ),
            (
                json!({"actor": [{"role": {"coding": [{"code": "CST"}]}, "reference": {"reference": "you"}}]}),
                unknown,
            ),
            (json!({"class": [{"code": "Condition"}]}), narrows),
            (json!({"class": [{"code": "application/pdf"}]}), unknown),
            (json!({"securityLabel": [{"system": "s", "code": "PSY"}]}), narrows),
            (
                json!({"data": [{"meaning": "instance", "reference": {"reference": "Condition/1"}}]}),
                narrows,
            ),
            (
                json!({"data": [{"meaning": "related", "reference": {"reference": "Condition/1"}}]}),
                unknown,
            ),
            (json!({"dataPeriod": {"start": "2020"}}), unknown),
        ] {
            for (effect, expected) in [("permit", [if_permit, "none"]), ("deny", ["none", if_deny])]
            {
                let mut provision = json!({"type": effect, "purpose": [{"code": "HRESCH"}]});
                provision.as_object_mut().unwrap().extend(conditions.as_object().unwrap().clone());
                assert_eq!(word(json!({"provision": provision}), false), expected, "{provision}");
            }
        }
    }

    #[test]
    fn a_permit_must_name_the_purpose_and_be_the_patients_own() {
        let concept = |code| json!({"coding": [{"code": code}]});
        let (research, me) =
            (json!([{"code": "HRESCH"}]), json!([{"reference": {"reference": "me"}}]));
        let permit = json!({"type": "permit", "purpose": research});
        for (consent, expected) in [
            (json!({"policyRule": concept("OPTIN")}), ["none", "none"]),
            (
                json!({"policyRule": concept("OPTIN"), "scope": concept("research")}),
                ["all", "none"],
            ),
            (
                json!({"policyRule": concept("OPTIN"), "provision": {"purpose": research, "actor": me}}),
                ["none", "all"],
            ),
            (
                json!({"policyRule": concept("OPTOUT"), "provision": {"actor": [{"reference": {"reference": "you"}}]}}),
                ["none", "all"],
            ),
            (
                json!({"policyRule": concept("OPTOUT"), "provision": {"type": "permit", "purpose": [{"code": "TREAT"}]}}),
                ["none", "all"],
            ),
            (json!({"policyRule": concept("OPTOUT"), "provision": permit}), ["all", "none"]),
            (json!({"policyRule": concept("OPTOUT")}), ["none", "all"]),
            (json!({"policyRule": concept("OPTOUT"), "scope": concept("adr")}), ["none", "none"]),
            (
                json!({"policyRule": concept("OPTOUT"), "provision": {"provision": [permit]}}),
                ["all", "none"],
            ),
            (
                json!({"provision": {"type": "deny", "provision": [{"type": "permit", "actor": me}]}}),
                ["none", "none"],
            ),
            (
                json!({"provision": {"type": "permit", "purpose": research, "provision": [{"actor": me}]}}),
                ["none", "all"],
            ),
            (json!({"provision": permit, "status": "inactive"}), ["none", "none"]),
            (
                json!({"provision": permit, "performer": [{"reference": "patient"}]}),
                ["all", "none"],
            ),
            (json!({"provision": permit, "performer": [{"reference": "me"}]}), ["none", "none"]),
            (json!({"provision": permit, "verification": [{"verified": false}]}), ["none", "none"]),
        ] {
            assert_eq!(word(consent.clone(), false), expected, "{consent}");
        }
        assert_eq!(word(json!({"policyRule": concept("OPTOUT")}), true), ["none", "none"]);
    }
}
