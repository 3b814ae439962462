// Headless Chromium, which can reach loopback and nothing else, and the checks that every page must pass.

import { createRequire } from 'node:module';

import { chromium } from 'playwright-core';

import { executablePath } from './find-chromium.js';

export const DESKTOP = { width: 1280, height: 720 };
const PHONE = { width: 360, height: 640 };
/** The dark scheme changes nothing but colours, so the other rules would find the same as in the light one. */
const COLOURS = { runOnly: ['color-contrast', 'link-in-text-block'] };
const LOOKS = {
  phone: ['light', PHONE],
  'dark-phone': ['dark', PHONE, COLOURS],
  dark: ['dark', DESKTOP, COLOURS],
  light: ['light', DESKTOP],
};
const AXE = createRequire(import.meta.url)('axe-core').source;

export function launch() {
  return chromium.launch({
    executablePath,
    args: [
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-gpu',
      '--disable-quic',
      '--disable-sync',
      '--no-proxy-server',
      '--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ],
  });
}

/** Adds the script errors and CSP violations of a profile's tabs to `faults`. */
export function watchForErrors(profile, faults) {
  profile.on('weberror', (thrown) => faults.push(String(thrown.error())));
  profile.on('console', (message) => {
    if (message.text().includes('Content Security Policy')) faults.push(message.text());
  });
}

/** What is wrong with a page, in each look. With SCREENSHOTS set to a folder, a picture of each goes there.
 * `part` selects what axe-core looks at. */
export async function faultsOf(page, name, part) {
  const faults = [];
  const context = part ? JSON.stringify(part) : 'document';
  await page.evaluate(AXE);
  for (const [look, [colorScheme, viewport, rules]] of Object.entries(LOOKS)) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize(viewport);
    // Preloading would fetch the style sheet by script, which the policy forbids.
    const options = JSON.stringify({ preload: false, resultTypes: ['violations'], ...rules });
    const violations = await page.evaluate(`axe.run(${context}, ${options}).then(({ violations }) => violations)`);
    for (const { id, nodes } of violations) faults.push(`${name}, ${look}: ${id} at ${nodes.map((node) => node.target)}`);
    const excess = await page.evaluate('document.documentElement.scrollWidth - document.documentElement.clientWidth');
    if (excess > 0) faults.push(`${name}, ${look}: scrolls ${excess} px sideways`);
    if (process.env.SCREENSHOTS) {
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/${look}/${name}.png`, fullPage: true, caret: 'initial' });
    }
  }
  return faults;
}
