// Has the passkey answer a form, and keeps the part of a page that is marked `#live` up to date.

/** @param {string} text base64url */
const bytes = (text) =>
  Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));

/** @param {ArrayBuffer} buffer */
const base64url = (buffer) =>
  btoa(String.fromCharCode(...new Uint8Array(buffer))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

/**
 * @param {string} json the options of either ceremony
 * @returns {Promise<object>} the passkey's answer, as the server reads it
 */
async function ask(json) {
  const publicKey = JSON.parse(json, (name, value) => {
    const isBinary = name === "challenge" || name === "user" || name === "allowCredentials";
    if (!isBinary) return value ?? undefined;
    /** @param {{id: string}} named */
    const decode = (named) => ({ ...named, id: bytes(named.id) });
    return name === "challenge" ? bytes(value) : name === "user" ? decode(value) : value.map(decode);
  });
  const credential = await navigator.credentials[publicKey.user ? "create" : "get"]({ publicKey });
  const { id, response } = /** @type {PublicKeyCredential} */ (credential);
  const clientData = base64url(response.clientDataJSON);
  if (response instanceof AuthenticatorAttestationResponse) {
    const made = { clientDataJSON: clientData, attestationObject: base64url(response.attestationObject) };
    return { id, rawId: id, type: "public-key", response: made };
  }
  const { authenticatorData, signature } = /** @type {AuthenticatorAssertionResponse} */ (response);
  return { id, client_data: clientData, authenticator_data: base64url(authenticatorData), signature: base64url(signature) };
}

document.addEventListener("submit", async (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  const [field, problem] = [form.querySelector("input[data-options]"), form.querySelector(".problem")];
  if (!(field instanceof HTMLInputElement) || !problem) return;
  event.preventDefault();
  problem.textContent = "";
  try {
    field.value = JSON.stringify(await ask(field.dataset.options ?? ""));
    form.submit();
  } catch {
    problem.textContent = window.PublicKeyCredential
      ? "The passkey was not used, so nothing has changed. Try again."
      : "This browser cannot use passkeys here.";
  }
});

/** Replaces only what has changed, so that focus stays and a screen reader hears only the news. */
async function refresh() {
  const response = await fetch(location.href);
  if (response.status >= 500) return;
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (response.redirected || !fresh.getElementById("live")) return location.replace(response.url);
  const parts = [...document.querySelectorAll("#live > [id]")];
  for (const part of parts.length ? parts : document.querySelectorAll("#live")) {
    const now = fresh.getElementById(part.id);
    if (now && now.innerHTML !== part.innerHTML) part.replaceChildren(...now.childNodes);
  }
}

while (document.getElementById("live")) {
  await new Promise((resume) => setTimeout(resume, 2000));
  // A failure is a lost connection, and the next round tries again.
  if (!document.hidden) await refresh().catch(() => {});
}

export {};
