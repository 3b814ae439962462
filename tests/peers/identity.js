// A mock of k8shell's Identity service that records its calls, with a stand-in for an OAuth provider's page.
// It declares its own messages, so that a wrong field number in proto/ shows as a failing test.

import { generateKeyPairSync, randomBytes, randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

import grpc from '@grpc/grpc-js';
import loader from '@grpc/proto-loader';
import { SignJWT } from 'jose';

import { serve } from './control.js';

const { port, pagePort, tls } = JSON.parse(process.argv[3]);

// Each field is `number name[:type]`, a string unless it says otherwise. `[]` repeats it.
const MESSAGES = {
  Time: '1 seconds:int64, 2 nanos:int32',
  Flag: '1 value:bool',
  Provider: '1 name, 2 capabilities[]',
  User: `1 username, 2 organization, 3 is_valid:bool, 4 expires_at:Time, 5 uid:uint32, 6 gid:uint32, 7 fullname, 9 email,
    13 locked:bool, 17 roles[], 18 blueprints[], 19 source, 20 shell, 21 sudo:bool`,
  Token: `1 id:int64, 2 username, 3 name, 4 scopes[], 5 expires_at:Time, 6 created_at:Time, 7 last_used_at:Time,
    8 is_active:bool, 9 token_preview`,
};
const CALLS = {
  GetAvailableIdentityProviders: ['', '1 providers[]:Provider'],
  OnboardUserWebFlow: [
    '1 provider, 2 redirect_uri, 3 cli_state, 4 create_pat:bool',
    '1 provider, 2 auth_url, 3 state, 4 expires_in:int32',
  ],
  CompleteUserWebFlow: ['1 state, 2 code', '1 user_token, 2 pat, 3 cli_state, 4 pat_error, 5 new_user:bool'],
  IssueUserToken: ['1 username, 2 source', '1 user_token'],
  ResolveAccessToken: ['1 token, 2 expiry:Time', '1 user:User, 2 scopes[], 3 user_token'],
  CreateAccessToken: ['1 username, 2 name, 3 scopes[], 4 expires_at:Time, 5 renew:bool, 6 active:Flag', '1 id:int64, 2 token'],
  ListAccessTokens: ['1 username', '1 tokens[]:Token'],
  RevokeAccessToken: ['1 id:int64, 2 username', '1 success:bool'],
  AuthUserPassword: ['1 username, 2 password', '1 valid:bool, 2 user:User, 3 locked:bool'],
  FindUser: ['1 username, 2 email', MESSAGES.User],
};

function message(text) {
  const fields = [...text.matchAll(/(\d+) (\w+)(\[\])?(?::(\w+))?/g)].map(([, id, name, repeated, type = 'string']) => [
    name,
    { id: Number(id), type, ...(repeated && { rule: 'repeated' }) },
  ]);
  return { fields: Object.fromEntries(fields) };
}

function definition() {
  const nested = { IdentityService: { methods: {} } };
  for (const [name, text] of Object.entries(MESSAGES)) nested[name] = message(text);
  for (const [name, [request, reply]] of Object.entries(CALLS)) {
    Object.assign(nested, { [`${name}In`]: message(request), [`${name}Out`]: message(reply) });
    nested.IdentityService.methods[name] = { requestType: `${name}In`, responseType: `${name}Out` };
  }
  const root = { nested: { identity: { nested: { v1: { nested } } } } };
  return loader.fromJSON(root, { defaults: true, longs: Number })['identity.v1.IdentityService'];
}

const settings = {
  serviceToken: 'service-token-1',
  /** Seconds that the next JWTs last, one each. After those, an hour. */
  lifetimes: [],
  /** By call: the name of a status to fail with, or `SILENCE`. */
  faults: {},
  /** Why a sign-in makes no token for the CLI. */
  patError: '',
};
const KNOWN_SCOPE = /^(\*|(reports|workspace):.+)$/;
const PROVIDERS = ['idp.k8shell.io/github', 'idp.k8shell.io/gitlab'];
const newKeys = () => generateKeyPairSync('ec', { namedCurve: 'P-256' });
const [keys, strangerKeys] = [newKeys(), newKeys()];
const [users, flows, tokens] = [new Map(), new Map(), new Map()];
const usedNames = new Set();
let calls = [];
let server;
let shortJwtsEnd = 0;
let lastTokenId = 0;

const now = () => Math.floor(Date.now() / 1000);

function fail(status, details) {
  throw Object.assign(new Error(details), { code: grpc.status[status], details });
}

const find = (username) => users.get(username) ?? fail('NOT_FOUND', 'no such user');

/** Identity finds no deactivated user, and does not look at `locked`. Most calls pass on why they failed. */
function findValid(username) {
  const user = find(username);
  if (user.source === 'waitlist') fail('FAILED_PRECONDITION', `${username} is on the onboarding waitlist`);
  if (user.source === 'clash') fail('ALREADY_EXISTS', `another provider has ${username}`);
  return user.is_valid ? user : fail('INTERNAL', `cannot get ${username}: user is not valid`);
}

function sign(user, changes = {}, { privateKey } = keys) {
  const { username: sub, uid, gid, email, fullname: name, roles, organization: org, source, shell, sudo } = user;
  const standard = { iss: 'identity.k8shell', aud: 'k8shell', sub, jti: randomUUID(), iat: now(), exp: now() + 3600 };
  const claims = { ...standard, uid, gid, email, name, roles, org, source, shell, sudo, ...changes };
  return new SignJWT(claims).setProtectedHeader({ alg: 'ES256', typ: 'JWT' }).sign(privateKey);
}

function issue(user) {
  if (settings.lifetimes.length === 0) return sign(user);
  shortJwtsEnd = now() + settings.lifetimes.shift();
  return sign(user, { exp: shortJwtsEnd });
}

function createToken({ username, name, scopes, expires_at, active }) {
  find(username);
  const unknown = scopes.find((scope) => !KNOWN_SCOPE.test(scope));
  if (unknown) fail('INVALID_ARGUMENT', `unknown scope ${unknown}`);
  if (usedNames.has(`${username} ${name}`)) fail('INTERNAL', 'cannot insert: duplicate key (SQLSTATE 23505)');
  usedNames.add(`${username} ${name}`);
  const [id, token] = [++lastTokenId, `k8sh_${randomBytes(32).toString('base64url')}`];
  const is_active = active?.value ?? true;
  tokens.set(token, { id, username, name, scopes, expires_at, created_at: { seconds: now() }, is_active });
  return { id, token };
}

const handlers = {
  GetAvailableIdentityProviders: () => ({
    providers: [
      ...PROVIDERS.map((name) => ({ name, capabilities: ['OnboardUserWebFlow'] })),
      { name: 'file', capabilities: ['AuthUserPublicKey'] },
    ],
  }),
  OnboardUserWebFlow(flow) {
    if (!PROVIDERS.includes(flow.provider)) fail('NOT_FOUND', 'no such provider');
    const state = randomUUID();
    flows.set(state, { ...flow });
    return { provider: flow.provider, auth_url: `http://localhost:${pagePort}/authorize?state=${state}`, state, expires_in: 600 };
  },
  async CompleteUserWebFlow({ state, code }) {
    const flow = flows.get(state);
    if (flow?.code !== code) fail('INVALID_ARGUMENT', 'unknown state or code');
    flows.delete(state);
    const user = findValid(flow.account);
    const reply = { user_token: await issue(user), cli_state: flow.cli_state };
    if (!flow.create_pat) return reply;
    if (settings.patError) return { ...reply, pat_error: settings.patError };
    return { ...reply, pat: createToken({ username: user.username, name: `cli-${randomUUID()}`, scopes: ['*'] }).token };
  },
  IssueUserToken: async ({ username }) => ({ user_token: await issue(findValid(username)) }),
  async ResolveAccessToken({ token }) {
    const found = tokens.get(token);
    const user = found?.is_active && users.get(found.username);
    if (!user?.is_valid) fail('UNAUTHENTICATED', 'invalid or expired access token');
    return { user, scopes: found.scopes, user_token: await sign(user) };
  },
  CreateAccessToken: createToken,
  ListAccessTokens: ({ username }) => ({ tokens: [...tokens.values()].filter((token) => token.username === username) }),
  RevokeAccessToken({ id, username }) {
    const [token] = [...tokens].find(([, own]) => own.id === id && own.username === username) ?? fail('NOT_FOUND', 'no such token');
    return { success: tokens.delete(token) };
  },
  AuthUserPassword({ username, password }) {
    const user = users.get(username);
    return user?.is_valid && password === user.password ? { valid: true, user } : { valid: false };
  },
  FindUser: ({ username }) => (find(username).is_valid ? find(username) : fail('INTERNAL', 'cannot get the user')),
};

const recorded = (name) => async (call, respond) => {
  const [authorization] = call.metadata.get('authorization');
  calls.push({ name, request: call.request, authorization, peer: call.getPeer(), hasDeadline: call.getDeadline() < Infinity });
  try {
    if (authorization !== `Bearer ${settings.serviceToken}`) fail('UNAUTHENTICATED', 'invalid token');
    if (settings.faults[name] === 'SILENCE') return;
    if (settings.faults[name]) fail(settings.faults[name], 'the database is away');
    respond(null, await handlers[name](call.request));
  } catch (error) {
    respond(error);
  }
};

async function up() {
  server = new grpc.Server();
  server.addService(definition(), Object.fromEntries(Object.keys(CALLS).map((name) => [name, recorded(name)])));
  const credentials = tls
    ? grpc.ServerCredentials.createSsl(null, [{ cert_chain: Buffer.from(tls.certificate), private_key: Buffer.from(tls.key) }])
    : grpc.ServerCredentials.createInsecure();
  await promisify(server.bindAsync.bind(server))(`127.0.0.1:${port}`, credentials);
}

createServer((request, response) => {
  const query = new URL(request.url, 'http://localhost').searchParams;
  const [state, account] = [query.get('state'), query.get('account')];
  const flow = flows.get(state);
  if (!flow) return response.writeHead(404).end();
  if (!account) {
    const form = `<form><input type="hidden" name="state" value="${state}"><input name="account"><button>Go</button></form>`;
    return response.writeHead(200, { 'content-type': 'text/html' }).end(form);
  }
  Object.assign(flow, { account, code: randomUUID() });
  const back = new URL(flow.redirect_uri);
  back.searchParams.set('state', state);
  back.searchParams.set('code', flow.code);
  response.writeHead(302, { location: back.href }).end();
}).listen(pagePort, '127.0.0.1');

await up();
serve({
  up,
  down: () => server.forceShutdown(),
  set: (changes) => void Object.assign(settings, changes),
  keys: () => ({
    public: keys.publicKey.export({ type: 'spki', format: 'pem' }),
    sec1: keys.privateKey.export({ type: 'sec1', format: 'pem' }),
  }),
  /** Creates or changes a user. `null` removes one. */
  user({ username, changes }) {
    const fresh = {
      username,
      organization: 'acme',
      is_valid: true,
      uid: 1001,
      gid: 2002,
      fullname: `${username} Example`,
      email: `${username}@example.com`,
      roles: [],
      blueprints: ['dev'],
      source: PROVIDERS[0],
      shell: '/bin/zsh',
      sudo: true,
    };
    if (changes) users.set(username, { ...fresh, ...users.get(username), ...changes });
    else users.delete(username);
  },
  sign: ({ username, changes, stranger }) => sign(find(username), changes, stranger ? strangerKeys : keys),
  createToken: (wanted) => createToken(wanted).token,
  revokeToken: ({ token }) => tokens.delete(token),
  outlastShortJwts: () => sleep(Math.max(0, shortJwtsEnd * 1000 - Date.now()) + 50),
  takeCalls() {
    const taken = calls;
    calls = [];
    return taken;
  },
});
