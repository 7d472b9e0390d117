// A phone or a computer in Chromium. It is worked by keyboard alone, and every page that it is shown is audited.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import axe from "axe-core";
import jsQR from "jsqr";
import { chromium } from "playwright-core";
import { PNG } from "pngjs";

const SIZES = { phone: { width: 360, height: 740 }, desktop: { width: 1280, height: 800 } };

export const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
  args: ["--disable-background-networking", "--disable-component-update"],
});
export const audited = new Set();
export const faults = [];

export async function device(size) {
  const context = await browser.newContext({ viewport: SIZES[size] });
  const page = await context.newPage();
  page.on("request", (request) => new URL(request.url()).hostname === "localhost" || faults.push(request.url()));
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
  if (size === "phone") {
    const session = await context.newCDPSession(page);
    await session.send("WebAuthn.enable");
    const options = { protocol: "ctap2", transport: "internal", hasResidentKey: true, hasUserVerification: true, isUserVerified: true };
    await session.send("WebAuthn.addVirtualAuthenticator", { options });
  }

  /** Tabs to a control, and presses a key on it. */
  async function press(control, key = "Enter") {
    const target = typeof control === "string" ? page.locator("a, button, summary", { hasText: control }).first() : control;
    await target.waitFor();
    for (let tabs = 0; !(await target.evaluate((element) => element === document.activeElement)); tabs += 1) {
      assert(tabs < 150, `the keyboard does not reach ${control}`);
      await page.keyboard.press("Tab");
    }
    await page.keyboard.press(key);
  }

  async function type(label, text) {
    await press(page.getByLabel(label), "Control+a");
    await page.keyboard.type(text);
  }

  /** Waits for these words, and then audits the page at both sizes. */
  async function sees(words, name) {
    await page.locator("main", { hasText: words }).waitFor();
    await page.waitForLoadState();
    await page.evaluate(axe.source);
    for (const [own, viewport] of Object.entries(SIZES)) {
      await page.setViewportSize(viewport);
      const { violations } = await page.evaluate(() => window.axe.run({ rules: { "target-size": { enabled: true } } }));
      faults.push(...violations.map(({ id, nodes }) => `${name}, ${own}: ${id} in ${nodes[0].html}`));
      if (await page.evaluate(() => document.documentElement.scrollWidth > window.innerWidth)) faults.push(`${name} is too wide`);
      if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${own}.png`, fullPage: true });
    }
    await page.setViewportSize(SIZES[size]);
    audited.add(name);
  }

  /** What the QR code on the screen holds. */
  async function qr() {
    const { data, width, height } = PNG.sync.read(await page.screenshot());
    return jsQR(new Uint8ClampedArray(data), width, height).data;
  }

  return { page, press, type, sees, qr, code: () => page.locator(".code").innerText() };
}
