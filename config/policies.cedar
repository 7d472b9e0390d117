// Who may read a record. What no policy permits is refused, and a forbid beats any permit.
//
// A permit to read says with @sections what it opens: "all", or names from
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

// An exception looks like this:
//
// forbid (principal, action == Action::"read", resource == Patient::"<local ID>")
// unless { context.caller == Context::"general" };
