"""Read, search, page and create through the gateway with fhirpy."""

import json
import os
import sys

from fhirpy import SyncFHIRClient

base, patient, ca, certificate, key = sys.argv[1:]
client = SyncFHIRClient(
    base,
    authorization=f"Bearer {os.environ['TOKEN']}",
    requests_config={"verify": ca, "cert": (certificate, key)},
)

subject = client.reference("Patient", patient)
read = subject.to_resource().id
search = client.resources("Observation").search(patient=patient).limit(1)
found = [observation.id for observation in search.fetch_all()]
new = client.resource("Observation", status="final", code={"text": "x"}, subject=subject)
new.save()
print(json.dumps({"read": read, "found": found, "created": new.id}))
