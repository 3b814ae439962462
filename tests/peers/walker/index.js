// Follows every link and presses every button that it can reach from the pages that a test names. It knows no page,
// so a new one joins by being linked. After each form the test puts the store back, so no button spoils the next.

import { execFileSync } from 'node:child_process';

import { DESKTOP, faultsOf, launch, watchForErrors } from '../chromium.js';
import { serve } from '../control.js';
import { countTabStops, fill, missedTabStops, outline, post, survey } from './in-page.js';
import { forward, startRelay } from './relay.js';

const MAX_TRIALS = 1000;
/** Chromium tabs through the parts of a date, and through its own controls after the page's last. */
const EXTRA_TABS = 12;
const NOTICES = '[role=status], [role=alert]';

const { ports, repeats, inspects } = JSON.parse(process.argv[3]);
const relay = await startRelay(ports);
const browser = await launch();
const profile = await browser.newContext({ viewport: DESKTOP, proxy: { server: relay.url, bypass: '<-loopback>' } });
profile.setDefaultTimeout(20_000);
// A virtual authenticator would answer the sign-in page's autofill by itself, before any button is pressed.
await profile.addInitScript('if (window.PublicKeyCredential) PublicKeyCredential.isConditionalMediationAvailable = null');
const page = await profile.newPage();
const devTools = await profile.newCDPSession(page);
await devTools.send('WebAuthn.enable');
const { authenticatorId } = await devTools.send('WebAuthn.addVirtualAuthenticator', {
  options: { protocol: 'ctap2', transport: 'internal', hasResidentKey: true, hasUserVerification: true, isUserVerified: true },
});
const authenticator = (method, more) => devTools.send(`WebAuthn.${method}`, { authenticatorId, ...more });

const faults = [];
watchForErrors(profile, faults);
/** Each trial is a scene, and the steps from its first page. The last step is the one on trial. */
const trials = [];
const known = new Set();
const headings = new Set();
const otherNames = new Set();
const refusalLinks = new Set();
const sent = [];
let status = 0;
page.on('response', (response) => {
  if (response.request().isNavigationRequest()) status = response.status();
});

function isNew(...parts) {
  const key = parts.join('\n');
  return !known.has(key) && known.add(key);
}

/** The code after the present one, since the present one may have been spent when the scene was set. */
async function totpCode(scene) {
  const offered = await page.evaluate('document.getElementById("key")?.textContent');
  const secret = offered?.replaceAll(' ', '') ?? scene.totp_secret;
  const now = `@${Math.floor(Date.now() / 1000) + 30}`;
  return secret ? execFileSync('oathtool', ['--totp', '--base32', '--now', now, secret]).toString().trim() : scene.recovery_code;
}

async function enter(scene) {
  await profile.clearCookies();
  await profile.addCookies(scene.cookies.map(([name, value]) => ({ name, value, url: new URL(scene.url).origin })));
  await authenticator('clearCredentials');
  for (const credential of scene.passkeys) await authenticator('addCredential', { credential });
}

/** Buttons are pressed by keyboard. Gives the form that was sent, if one was. */
async function take(scene, step) {
  if (step.href) return void (await page.goto(step.href));
  const { heading, buttons } = await page.evaluate(survey);
  const found = buttons.find(({ key }) => key === step.key);
  if (!found) throw new Error('the button is gone');
  const button = page.locator('button').nth(found.index);
  const code = found.fields.includes('code') ? await totpCode(scene) : null;
  const unfilled = await button.evaluate(fill, { answers: scene.answers, code });
  if (unfilled.length > 0) throw new Error(`the scene has no answer for ${unfilled}`);
  await Promise.all([page.waitForEvent('load'), button.press('Enter')]);
  return { heading, ...found };
}

async function open(scene) {
  if (!scene.is_posted) return void (await page.goto(scene.url));
  await page.goto(new URL('/_auth/logout', scene.url).href);
  await Promise.all([page.waitForEvent('load'), page.evaluate(post, scene.url)]);
}

/** `part` selects all that is new on a page that has been inspected before. */
async function inspect(name, part) {
  faults.push(...(await faultsOf(page, name.replace(/\W+/g, '-').slice(0, 120), part)));
  if (part && (await page.locator(part).locator('a, button, input').count()) === 0) return;
  const stops = await page.evaluate(countTabStops);
  const tab = async (times) => {
    for (let left = times; left > 0; left--) await page.keyboard.press('Tab');
    return page.evaluate(missedTabStops);
  };
  const missed = (await tab(stops)).length > 0 ? await tab(EXTRA_TABS) : [];
  for (const control of missed) faults.push(`${name}: the keyboard misses ${control}`);
}

/** Checks the page that is open. With `mayRefuse` it can be an error, but it must still lead on. */
async function check({ refusal }, report, mayRefuse) {
  const seen = await page.evaluate(survey);
  const summary = `${status} at ${page.url().slice(0, 90)}: ${seen.alert || seen.text.replace(/\s+/g, ' ').slice(0, 200)}`;
  const isExpected = refusal && seen.text.includes(refusal);
  if (!mayRefuse && !isExpected && (status >= 400 || seen.alert)) report(`ends in ${summary}`);
  if (seen.isOurs && !seen.leadsOn) report(`has no way onward: ${summary}`);
  if (!seen.isOurs && status >= 400) report(`is no page: ${summary}`);
  return seen;
}

/** Asks the gateway, since a cookie may be that of a session that has ended. */
async function isSignedIn({ session_cookie }) {
  const session = (await profile.cookies(page.url())).find(({ name }) => name === session_cookie);
  if (!session) return false;
  const url = new URL('/_auth/user', page.url());
  const headers = { host: url.host, cookie: `${session.name}=${session.value}` };
  return (await forward({ url, method: 'GET', headers })).status === 200;
}

async function explore({ scene, steps }, seen) {
  if (!seen.isOurs) return;
  headings.add(seen.heading);
  for (const name of seen.otherNames) otherNames.add(name);
  for (const label of seen.refusalLinks) refusalLinks.add(label);
  const isNewLook = inspects && isNew('look', await page.evaluate(outline));
  // A word with a digit is an id, a secret or a count.
  const words = (seen.notice || seen.alert).replace(/\S*\d\S*/g, '');
  const isNewNotice = words !== '' && isNew('notice', new URL(page.url()).pathname, words);
  if (inspects && (isNewLook || isNewNotice)) {
    await inspect(`${scene.name} ${seen.heading} ${steps.at(-1)?.label ?? ''}`, isNewLook ? undefined : NOTICES);
  }
  if (scene.is_shallow && steps.at(-1)?.href) return;
  // Signing in makes a visitor into someone whose pages another scene has.
  const hasSession = (await profile.cookies()).some(({ name }) => name === scene.session_cookie);
  const viewer = hasSession ? scene.rights : `visitor ${scene.totp_secret ?? ''}`;
  const hasPosted = steps.some((step) => step.key);
  // What a link on a result page leads to is checked, but its forms are other scenes' to send.
  if (hasPosted && (scene.is_one_step || steps.at(-1).href)) return;
  // Only forms change what a page shows, so a trial starts at the last link before its first form.
  const queue = (step) => trials.push({ scene, steps: step.href && !hasPosted ? [step] : [...steps, step] });
  for (const link of seen.links) {
    // The navigation's Sign out is one link, though it names each page as the way back.
    if (link.href.startsWith('http') && isNew(viewer, link.href.replace(/\/logout\?rd=.*/, '/logout'))) queue(link);
  }
  if (scene.presses.length > 0 && !steps[0]?.href) {
    if (steps.length === scene.presses.length) return;
    const label = scene.presses[steps.length];
    return queue(seen.buttons.find((button) => button.label === label) ?? { label, key: 'none' });
  }
  for (const button of seen.buttons) {
    if (button.needsPasskey && scene.passkeys.length === 0) continue;
    const isUnseen = isNew(viewer, button.key);
    // After a form, a page has lost or gained a row, but its other buttons do what they did.
    if (isNew(viewer, button.key, button.shape) && (isUnseen || !hasPosted)) queue(button);
  }
}

function checkDoubleClick(report) {
  // A refusal is not kept, so its page is made anew, with other keys in its forms, and an interrupted form sealed anew.
  const text = (status, body) => (status < 400 ? `${body}` : `${body}`.replaceAll(/name="once" value="\w+"|resume%3D[\w-]+/g, ''));
  const essence = ({ status, headers, body }) => JSON.stringify([status, headers.location, headers['set-cookie'], text(status, body)]);
  for (const [first, overlapping, late] of relay.posts) {
    if (essence(first) !== essence(overlapping)) report(`answers ${first.status}, and at the same time something else with ${overlapping.status}`);
    if (essence(first) !== essence(late)) report(`answers ${first.status}, and then something else with ${late.status}`);
  }
}

/** Neither may make a change again. After Back the form may be spent, and must then say so and lead on. */
async function reloadAndGoBack(scene, report, mayRefuse) {
  relay.posts = [];
  await page.reload();
  await check(scene, (fault) => report(`reloaded, ${fault}`), mayRefuse);
  // Chromium asks before it sends a form again, and a person then reloads.
  const loaded = page.waitForEvent('load').catch(() => {});
  await page.goBack().catch(() => loaded.then(() => page.reload()));
  await check(scene, (fault) => report(`after Back, ${fault}`), status < 500);
  for (const [answer] of relay.posts) {
    if (answer.status < 400 && !answer.headers['idempotent-replayed']) report('is made again by a reload or Back');
  }
}

async function run(trial) {
  const { scene, steps } = trial;
  const report = (fault) => faults.push(`${[scene.name, (steps[0]?.href ?? scene.url).slice(0, 90), ...steps.map(({ label }) => label)].join(' > ')}: ${fault}`);
  const last = steps.at(-1);
  try {
    await enter(scene);
    if (!steps[0]?.href) await open(scene);
    for (const step of steps.slice(0, -1)) await take(scene, step);
    Object.assign(relay, { repeats, posts: [] });
    const form = last && (await take(scene, last));
    relay.repeats = false;
    if (form) sent.push(form);
    // Trying again, or signing in again as the same user, meets the same refusal.
    const mayRefuse = page.url() === scene.refused_at;
    const seen = await check(scene, report, mayRefuse);
    if (seen.isOurs && !seen.hasNavigation && (await isSignedIn(scene))) report('has no navigation for someone who is signed in');
    await explore(trial, seen);
    if (repeats && relay.posts.length > 0) {
      checkDoubleClick(report);
      await reloadAndGoBack(scene, report, mayRefuse);
    }
  } catch (error) {
    if (!error.message.includes('Download is starting')) report(error.message.split('\n')[0]);
  }
}

let done = 0;
serve(
  {
    /** Adds a first passkey on the scene's page, and gives what a later scene needs of the browser. */
    addPasskey: async ({ scene }) => {
      await enter(scene);
      await page.goto(scene.url);
      await take(scene, (await page.evaluate(survey)).buttons.find(({ label }) => label === 'Add a passkey'));
      const cookies = (await profile.cookies()).map(({ name, value }) => [name, value]);
      const recovery_code = await page.locator('.recovery li').first().textContent();
      return { cookies, recovery_code, passkeys: (await authenticator('getCredentials')).credentials };
    },
    add: ({ scene }) => void trials.push({ scene, steps: [] }),
    /** Runs one trial. Says whether it may have changed the store, or gives null if none is left. */
    next: async () => {
      if (++done > MAX_TRIALS) throw new Error(`the pages lead on without end: ${JSON.stringify(trials[0])}`);
      const trial = trials.shift();
      if (!trial) return null;
      relay.hasPosted = false;
      await run(trial);
      return relay.hasPosted;
    },
    report: () => ({ faults, headings: [...headings], other_names: [...otherNames], refusal_links: [...refusalLinks], sent }),
  },
  () => browser.close(),
);
