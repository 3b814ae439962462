// The official TypeScript SDK's client, which is given only a server's URL. mcp_client.py takes the same steps.

import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:http';
import { setTimeout } from 'node:timers/promises';

const [url, major] = process.argv.slice(2);
const modules = major === '1' ? ['sdk/client/index.js', 'sdk/client/streamableHttp.js'] : ['client'];
const loaded = await Promise.all(modules.map((name) => import(`@modelcontextprotocol/${name}`)));
const { Client, StreamableHTTPClientTransport } = Object.assign({}, ...loaded);

const say = (step, outcome) => console.log(JSON.stringify({ [step]: outcome }));
const listener = createServer((_, response) => response.end('You can close this page.')).listen(0, '127.0.0.1');
await once(listener, 'listening');
const redirectUrl = `http://127.0.0.1:${listener.address().port}/callback`;

const kept = {};
const authProvider = {
  redirectUrl,
  clientMetadata: { client_name: 'Stock agent', redirect_uris: [redirectUrl] },
  redirectToAuthorization: (address) => say('open', address),
  invalidateCredentials: () => delete kept.tokens,
};
for (const name of ['clientInformation', 'tokens', 'codeVerifier', 'discoveryState']) {
  authProvider[name] = () => kept[name];
  authProvider[`save${name[0].toUpperCase()}${name.slice(1)}`] = (value) => void (kept[name] = value);
}

const transport = () => new StreamableHTTPClientTransport(new URL(url), { authProvider });
const [first, callback] = [transport(), once(listener, 'request')];
await new Client({ name: 'stock', version: '1' }).connect(first).catch((error) => say('before', String(error)));
const { searchParams } = new URL((await callback)[0].url, redirectUrl);
await first.finishAuth(major === '1' ? searchParams.get('code') : searchParams);

const client = new Client({ name: 'stock', version: '1' });
await client.connect(transport());
const call = (step, name, given) =>
  client.callTool({ name, arguments: given }).then(
    ({ content }) => say(step, content[0].text),
    (error) => say(step, `refused: ${error}`),
  );
async function waitFor(file) {
  while (!existsSync(file)) await setTimeout(50);
}

say('tools', (await client.listTools()).tools.map(({ name }) => name));
await call('first', 'add', { a: 1, b: 2 });
await waitFor('expired');
await call('refreshed', 'add', { a: 3, b: 4 });
await call('forbidden', 'delete_note', { name: 'secret-argument' });
await waitFor('revoked');
await call('revoked', 'add', { a: 5, b: 6 });
process.exit(0);
