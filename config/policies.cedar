// Who may read and write a record. What no policy permits is refused, and a forbid beats any permit.
//
// A permit to read or write says with @sections what it opens: "all", or names from
// sections.toml, as in @sections("allergies, medications"). Several permits add up.

@id("own-clients-get-tokens")
permit (principal, action == Action::"token", resource);

@id("registered-gp")
@sections("all")
permit (principal is Practitioner, action == Action::"read", resource)
when { context.facts.registered_gp };

@id("treating-practitioner")
@sections("all")
permit (principal is Practitioner, action == Action::"read", resource)
when { context.facts.treating };

@id("treating-practitioner-writes")
@sections("all")
permit (
  principal is Practitioner,
  action in [Action::"create", Action::"update", Action::"delete"],
  resource
)
when { context.facts.treating };

// Decisions and bindings read these types, so a write to one could make its own
// permission. Security labels are safe because nothing permits the action "label".
@id("nobody-writes-what-decides")
forbid (principal, action in [Action::"create", Action::"update", Action::"delete"], resource)
when {
  [
    "Patient", "Practitioner", "PractitionerRole", "CareTeam", "Encounter", "EpisodeOfCare",
    "ServiceRequest", "Appointment", "Consent"
  ].contains(context.resource_type)
};

// IHE PIXm hands out this hospital's IDs, and is off unless a policy like this permits it:
//
// permit (principal, action == Action::"identify", resource)
// when { context.caller == Context::"general" && context.facts.registered_gp };

// An exception looks like this:
//
// forbid (principal, action == Action::"read", resource == Patient::"<local ID>")
// unless { context.caller == Context::"general" };
