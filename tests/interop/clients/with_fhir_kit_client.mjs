// Read, search, page and create through the gateway with fhir-kit-client.

import { readFileSync } from 'node:fs';
import process from 'node:process';

const installed = (path) => import(`${process.env.NODE_PATH}/${path}`);
const { Client } = await installed('fhir-kit-client/dist/index.js');
const { Agent, setGlobalDispatcher } = await installed('undici/index.js');

const [baseUrl, patient, ...files] = process.argv.slice(2);
const [ca, cert, key] = files.map((file) => readFileSync(file));
setGlobalDispatcher(new Agent({ connect: { ca, cert, key } }));
const client = new Client({ baseUrl, bearerToken: process.env.TOKEN });

const read = await client.read({ resourceType: 'Patient', id: patient });
const found = [];
let bundle = await client.search({ resourceType: 'Observation', searchParams: { patient, _count: 1 } });
while (bundle) {
  found.push(...bundle.entry.map((entry) => entry.resource.id));
  bundle = await client.nextPage({ bundle });
}
const subject = { reference: `Patient/${patient}` };
const body = { resourceType: 'Observation', status: 'final', code: { text: 'x' }, subject };
const created = await client.create({ resourceType: 'Observation', body });
process.stdout.write(JSON.stringify({ read: read.id, found, created: created.id }));
