// Chromium with one profile, whose tabs a test steers.

import { DESKTOP, faultsOf, launch, watchForErrors } from './chromium.js';
import { serve } from './control.js';

const browser = await launch();
const { javaScriptEnabled, timezoneId } = JSON.parse(process.argv[3]);
// Each test's certificate comes from a CA of its own.
const profile = await browser.newContext({ viewport: DESKTOP, javaScriptEnabled, timezoneId, ignoreHTTPSErrors: true });
profile.setDefaultTimeout(40_000);
const tabs = [];
const authenticators = new Map();

/** What inspections have found, with every tab's script errors and CSP violations. */
const faults = [];
watchForErrors(profile, faults);

async function inspect(page, { name }) {
  // axe-core needs timers, which do not run then.
  if (javaScriptEnabled) faults.push(...(await faultsOf(page, name)));
}

/** Waits for the next page too, which may have the same words as this one. */
async function press(page, { name }) {
  const role = (kind) => page.getByRole(kind, { name, exact: true });
  // Or this page's own `load` could pass for the next one's.
  await page.waitForLoadState();
  await Promise.all([page.waitForEvent('load'), role('button').or(role('link')).first().click()]);
}

/** Makes a command of an action on a tab. A failure says what the tab was showing. */
const onTab = (action) => async (parameters) => {
  const page = tabs[parameters.tab];
  try {
    return await action(page, parameters);
  } catch (cause) {
    throw new Error(`${cause.message}\nat ${page.url()}:\n${await page.innerText('body')}`, { cause });
  }
};

serve(
  {
    newTab: async () => tabs.push(await profile.newPage()) - 1,
    faults: () => faults,
    cookies: () => profile.cookies(),
    goto: onTab(async (page, { url }) => void (await page.goto(url, { waitUntil: 'commit' }))),
    fill: onTab((page, { name, value }) => page.locator(`input[name="${name}"]`).fill(value)),
    submit: onTab((page) => page.locator('form button').first().click()),
    click: onTab((page, { name }) => page.getByRole('link', { name }).or(page.getByRole('button', { name })).click()),
    press: onTab(press),
    tick: onTab((page, { name }) => page.getByRole('checkbox', { name }).check()),
    inspect: onTab(inspect),
    copy: onTab(async (page, { index }) => {
      const button = page.locator('[data-copy]').nth(index);
      await button.click();
      await button.getByText('Copied').waitFor();
      await profile.grantPermissions(['clipboard-read', 'clipboard-write']);
      return page.evaluate('navigator.clipboard.readText()');
    }),
    addAuthenticator: onTab(async (page, { options }) => {
      const session = await profile.newCDPSession(page);
      await session.send('WebAuthn.enable');
      authenticators.set(page, { session, ...(await session.send('WebAuthn.addVirtualAuthenticator', { options })) });
    }),
    authenticator: onTab((page, { method, parameters }) => {
      const { session, authenticatorId } = authenticators.get(page);
      return session.send(`WebAuthn.${method}`, { authenticatorId, ...parameters });
    }),
    evaluate: onTab((page, { script }) => page.evaluate(script)),
    read: onTab(async (page, { text }) => {
      await page.locator('body', { hasText: text }).waitFor({ state: 'attached' });
      await page.waitForLoadState();
      return { url: page.url(), text: await page.innerText('body') };
    }),
  },
  () => browser.close(),
);
