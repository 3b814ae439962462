// An OpenID provider (oidc-provider) that requires PKCE and rotates refresh tokens, treating reuse as theft.
// Around it sit the counters and faults that tests need.

import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';

import { decodeJwt, SignJWT, UnsecuredJWT } from 'jose';
import Provider from 'oidc-provider';

import { serve } from './control.js';

const { port, endpoints } = JSON.parse(process.argv[3]);
// Another site than the gateway's 127.0.0.1, so that browsers apply their SameSite rules.
const issuer = `http://localhost:${port}`;
const paths = { '/token': 'token', '/me': 'userinfo', '/jwks': 'jwks', '/.well-known/openid-configuration': 'discovery' };

const settings = {
  expires_in: 3600,
  refresh_tokens: true,
  // Where an account's claims appear: 'id_token', 'userinfo' or 'both'.
  claims_in: 'both',
  // Keeps token requests waiting, 'before' or 'after' they are processed, until it is set to null.
  hold: null,
  // By endpoint: { status, body } answers in the provider's place.
  fail: {},
  // By endpoint: fields that replace those of the real answer.
  amend: {},
  // { claims, signer }: ID tokens are altered and signed again.
  id_token: null,
  // As for a client that is registered to send its secret in the body. It may be { status, body }.
  refuses_basic: false,
};
const seen = { sign_ins: 0, refreshes: 0, refusals: 0, held: 0, client_auth: null, tokens: [], logouts: [] };
const accounts = new Map();
const cookieKey = randomUUID();
const keys = [newKey()];
const p521 = generateKeyPairSync('ec', { namedCurve: 'P-521' }).privateKey;
let registration = {};
let waiting = [];

function newKey() {
  return { kid: randomUUID(), key: generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey };
}

/** `signer` is 'provider', 'stranger' (another key under the provider's kid), 'client_secret' or 'none'. */
function sign({ claims, signer = 'provider', typ = 'JWT' }) {
  const payload = Object.fromEntries(Object.entries(claims).filter(([, value]) => value !== null));
  if (signer === 'none') return new UnsecuredJWT(payload).encode();
  const [alg, key] = {
    provider: () => ['RS256', keys[0].key],
    stranger: () => ['RS256', newKey().key],
    client_secret: () => ['HS256', Buffer.from(process.env.CLIENT_SECRET)],
  }[signer]();
  return new SignJWT(payload).setProtectedHeader({ alg, typ, kid: keys[0].kid }).sign(key);
}

function page(ctx, body) {
  ctx.type = 'html';
  ctx.body = `<!doctype html><title>Test provider</title><link rel="icon" href="data:,">${body}`;
}

function findAccount(_ctx, sub) {
  if (!accounts.has(sub)) return undefined;
  const claims = (use) => (['both', use].includes(settings.claims_in) ? { ...accounts.get(sub), sub } : { sub });
  return { accountId: sub, claims };
}

/** Everyone consents. */
async function loadExistingGrant({ oidc: { provider, session, client } }) {
  const grant = new provider.Grant({ accountId: session.accountId, clientId: client.clientId });
  grant.addOIDCScope('openid email profile offline_access');
  await grant.save();
  return grant;
}

async function loginPage(ctx, next) {
  if (!ctx.path.startsWith('/interaction/')) return next();
  const { prompt } = await provider.interactionDetails(ctx.req, ctx.res);
  if (prompt.name === 'login' && ctx.method === 'GET') {
    return page(ctx, '<h1>Who are you?</h1><form method="post"><input name="account"><button>Continue</button></form>');
  }
  const accountId = new URLSearchParams(await text(ctx.req)).get('account');
  let result = { consent: {} };
  if (prompt.name === 'login') result = accountId ? { login: { accountId } } : { error: 'access_denied' };
  ctx.status = 303;
  return ctx.redirect(await provider.interactionResult(ctx.req, ctx.res, result));
}

async function holdAt(moment) {
  if (settings.hold !== moment) return;
  seen.held += 1;
  await new Promise((resolve) => waiting.push(resolve));
}

async function tokenEndpoint(ctx, next) {
  if (ctx.path !== '/token') return next();
  if (settings.refuses_basic && ctx.get('authorization')) {
    ctx.status = settings.refuses_basic.status ?? 401;
    ctx.body = settings.refuses_basic.body ?? { error: 'invalid_client' };
    return undefined;
  }
  await holdAt('before');
  // A request whose sender died while it was held counts as lost on the way.
  if (ctx.req.socket.destroyed) return undefined;
  await next();
  if (ctx.status === 200) {
    if (settings.id_token) {
      const claims = { ...decodeJwt(ctx.body.id_token), ...settings.id_token.claims };
      ctx.body.id_token = await sign({ ...settings.id_token, claims });
    }
    seen[ctx.oidc.params.grant_type === 'refresh_token' ? 'refreshes' : 'sign_ins'] += 1;
    seen.client_auth = ctx.get('authorization') ? 'client_secret_basic' : 'client_secret_post';
    seen.tokens.push(...[ctx.body.access_token, ctx.body.refresh_token, ctx.body.id_token].filter(Boolean));
  } else {
    seen.refusals += 1;
  }
  return holdAt('after');
}

async function faults(ctx, next) {
  const [failure, amendment] = [settings.fail[paths[ctx.path]], settings.amend[paths[ctx.path]]];
  if (failure) {
    if (ctx.path === '/token') seen.refusals += 1;
    ctx.status = failure.status;
    ctx.body = failure.body;
    return;
  }
  await next();
  if (amendment) ctx.body = { ...ctx.body, ...amendment };
}

function build() {
  const built = new Provider(issuer, {
    clients: [
      {
        client_id: 'doorward',
        client_secret: process.env.CLIENT_SECRET,
        grant_types: ['authorization_code', 'refresh_token'],
        redirect_uris: endpoints.map((base) => `${base}/callback`),
        post_logout_redirect_uris: endpoints.map((base) => `${base}/signed-out`),
        backchannel_logout_uri: `${endpoints[0]}/backchannel-logout`,
        backchannel_logout_session_required: true,
        ...registration,
      },
    ],
    claims: {
      email: ['email', 'email_verified', 'xms_edov'],
      profile: ['name', 'preferred_username', 'groups', 'realm_access', 'department'],
    },
    conformIdTokenClaims: false,
    cookies: { keys: [cookieKey] },
    enabledJWA: { idTokenSigningAlgValues: ['RS256', 'ES512'], userinfoSigningAlgValues: ['RS256', 'ES512'] },
    expiresWithSession: () => false,
    features: {
      backchannelLogout: { enabled: true },
      devInteractions: { enabled: false },
      jwtUserinfo: { enabled: true },
      rpInitiatedLogout: {
        logoutSource: (ctx, form) =>
          page(ctx, `${form}<button form="op.logoutForm" name="logout" value="yes">Leave the provider</button>`),
        postLogoutSuccessSource: (ctx) => page(ctx, 'You have left the provider.'),
      },
    },
    findAccount,
    httpOptions: () => ({ signal: AbortSignal.timeout(30_000) }),
    issueRefreshToken: () => settings.refresh_tokens,
    jwks: { keys: [...keys, { kid: 'p521', key: p521 }].map(({ kid, key }) => ({ ...key.export({ format: 'jwk' }), kid })) },
    loadExistingGrant,
    pkce: { required: () => true },
    renderError: (ctx, error) => page(ctx, JSON.stringify(error).replaceAll('<', '&lt;')),
    rotateRefreshToken: true,
    ttl: {
      AccessToken: () => settings.expires_in,
      ...Object.fromEntries(['Grant', 'IdToken', 'Interaction', 'RefreshToken', 'Session'].map((kind) => [kind, 3600])),
    },
  });
  for (const middleware of [faults, tokenEndpoint, loginPage]) built.use(middleware);
  built.on('backchannel.success', () => seen.logouts.push('accepted'));
  built.on('backchannel.error', (_ctx, error) => seen.logouts.push(error.message));
  built.on('grant.error', (_ctx, error) => console.error(error.message, error.error_detail));
  built.on('server_error', (_ctx, error) => console.error(error));
  return built;
}

let provider = build();
const server = createServer((request, response) => provider.callback()(request, response));

const commands = {
  seen: () => seen,
  sign,
  set(changes) {
    Object.assign(settings, changes);
    if (settings.hold) return;
    for (const release of waiting) release();
    waiting = [];
  },
  account: ({ sub, claims }) => void (claims ? accounts.set(sub, claims) : accounts.delete(sub)),
  rotateKey() {
    // Grants and sessions are kept by the module, so they carry over to the new instance.
    keys.unshift(newKey());
    provider = build();
  },
  replaceKey() {
    keys[0].key = newKey().key;
    provider = build();
  },
  register(metadata) {
    registration = metadata;
    provider = build();
  },
  up: () => once(server.listen(port, '127.0.0.1'), 'listening'),
  down() {
    server.close();
    server.closeAllConnections();
  },
};

await commands.up();
serve(commands);
