// Headless Chromium with one profile. It can reach loopback and nothing else.

import { chromium } from 'playwright-core';

import { serve } from './control.js';
import { executablePath } from './find-chromium.js';

const browser = await chromium.launch({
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
const profile = await browser.newContext();
profile.setDefaultTimeout(40_000);
const tabs = [];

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
    cookies: () => profile.cookies(),
    goto: onTab(async (page, { url }) => void (await page.goto(url, { waitUntil: 'commit' }))),
    fill: onTab((page, { name, value }) => page.locator(`input[name="${name}"]`).fill(value)),
    submit: onTab((page) => page.locator('form button').first().click()),
    click: onTab((page, { name }) => page.getByRole('link', { name }).or(page.getByRole('button', { name })).click()),
    evaluate: onTab((page, { script }) => page.evaluate(script)),
    read: onTab(async (page, { text }) => {
      await page.locator('body', { hasText: text }).waitFor();
      await page.waitForLoadState();
      return { url: page.url(), text: await page.innerText('body') };
    }),
  },
  () => browser.close(),
);
