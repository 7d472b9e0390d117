// The paper's story, with Alice as the mother. With SCREENSHOTS set to a folder, each page is saved there.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { audited, browser, device, faults } from "./device.mjs";

const story = JSON.parse(process.argv[2]);
const crossward = (context, ...words) =>
  execFileSync(story.crossward, [...words, "--client", `${story.dir}${context}/client.toml`], { encoding: "utf8" });

async function enrol(context, patient, ...more) {
  const [desk, phone] = [await device("desktop"), await device("phone")];
  const { id, svg } = JSON.parse(crossward(context, "wallet", "enrol", "--json", "--patient", patient, ...more));
  await desk.page.setContent(svg);
  const url = await desk.qr();
  await phone.page.goto(url);
  await phone.sees("Set up your wallet", "enrol");
  await phone.press("Make a passkey");
  await phone.sees("Show this code", "desk-code");
  crossward(context, "wallet", "confirm", id, await phone.code());
  await phone.sees("Who has access", "empty-wallet");
  await desk.page.goto(url);
  await desk.sees("has been used", "used-code");
  await desk.page.close();
  return phone;
}

const mother = await enrol("psychiatric", story.mother);
const daughter = await enrol(story.daughters, story.daughter, "--name", "Agnes Example");
await mother.press("Sign out");
await mother.sees("On your own phone", "sign-in");
await mother.press("Sign in with your passkey");
await mother.sees("Who has access", "empty-wallet");

await daughter.press("Ask");
await daughter.sees("They will see your name", "ask");
await daughter.press(daughter.page.getByLabel("The hospital"), "p");
await daughter.type("The code", await mother.code());
await daughter.type("Why you ask", "To follow your visits, Mum");
await daughter.press("Send the request");
await daughter.sees("Your request is sent", "asked");

await mother.sees("To follow your visits", "request");
await mother.press("Answer Agnes");
await mother.sees("Pick a role", "roles");
await mother.press(mother.page.getByRole("radio").first(), "Space");
await mother.press("Next");
await mother.sees("What may Agnes Example do?", "tailor");
await mother.type("The name of this role", "Patient's daughter");
for (const name of ["Treatments: medicines", "Treatments: procedures"]) await mother.press(mother.page.getByLabel(name).first(), "Space");
await mother.press("Next");
await mother.sees("Check and sign", "sign");
await mother.press("Grant with your passkey");
await mother.sees("Revoke Agnes", "granted");

const computer = await device("desktop");
await computer.page.goto(story.wallets[story.daughters]);
await computer.press("Show a QR code");
await computer.sees("Scan this", "qr");
await daughter.page.goto(await computer.qr());
await daughter.sees("Chrome on Linux asks", "approve");
assert.equal(await daughter.code(), await computer.code());
await daughter.press("Approve");
await daughter.sees("Go on at the computer", "approved");
await computer.sees("Patient's daughter", "records");
await computer.press("Alice");
await computer.sees("Not shared with you", "record");
await computer.press("Consultations");
await computer.sees("Breast clinic follow-up", "consultations");
const consultations = computer.page.url();
await computer.press("Back to the record");
await computer.press("Treatments: medicines");
await computer.sees("You cannot read this", "refused");

await mother.press("Who looked");
await mother.sees(`Agnes Example (relative, ${story.daughters}) was allowed to read`, "looked");
await mother.press("Wallet");
await mother.press("Revoke Agnes");
await mother.page.getByText("Nobody has been given access").waitFor();
assert([403, 404].includes((await computer.page.goto(consultations)).status()));
assert(!(await computer.page.content()).includes("Breast clinic"));

await mother.press("Emergency consent");
await mother.sees("After any accident", "emergency");
await mother.press("Next");
await mother.sees("Check and sign", "emergency-sign");
await mother.press("Consent with your passkey");
await mother.sees("Asleep", "asleep");
const accident = "--to psychiatric --type accident --severity minor --purpose ETREAT --responder ambulance";
crossward("dispatch", "event", "send", "--patient", story.atDispatch, ...accident.split(" "));
await mother.sees("ambulance may read", "awake");

await browser.close();
assert.deepEqual(faults, []);
console.log(`The daughter at ${story.daughters}: ${audited.size} pages, and no violation`);
