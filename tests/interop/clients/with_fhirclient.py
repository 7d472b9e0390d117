"""Read, search, page and create through the gateway with fhirclient."""

import json
import os
import sys

from fhirclient.client import FHIRClient
from fhirclient.models.observation import Observation
from fhirclient.models.patient import Patient

base, patient, ca, certificate, key = sys.argv[1:]
server = FHIRClient(settings={"app_id": "interop", "api_base": base}).server
server.session.trust_env = False
server.session.verify = ca
server.session.cert = (certificate, key)
assert server.capabilityStatement.fhirVersion == "4.0.1"
server.session.headers["Authorization"] = f"Bearer {os.environ['TOKEN']}"

search = Observation.where({"patient": patient, "_count": "1"})
new = {"status": "final", "code": {"text": "x"}, "subject": {"reference": f"Patient/{patient}"}}
seen = {
    "read": Patient.read(patient, server).id,
    "found": [found.id for found in search.perform_resources_iter(server)],
    "created": Observation(new).create(server)["id"],
}
print(json.dumps(seen))
