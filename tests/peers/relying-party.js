// A stock OpenID client (openid-client). It signs in, uses each token, and shows what it found.

import { createServer } from 'node:http';

import * as oidc from 'openid-client';

const [port, issuer, secret, method] = process.argv.slice(2);
const origin = `http://localhost:${port}`;
const options = { execute: [oidc.allowInsecureRequests, oidc.enableNonRepudiationChecks] };
const config = await oidc.discovery(new URL(issuer), 'wiki', undefined, oidc[method](secret), options);
const checks = { pkceCodeVerifier: oidc.randomPKCECodeVerifier(), expectedNonce: 'n', expectedState: 's', maxAge: 600 };
let idToken;

const pages = {
  '/': async () =>
    oidc.buildAuthorizationUrl(config, {
      redirect_uri: `${origin}/callback`,
      scope: 'openid profile email groups offline_access',
      code_challenge: await oidc.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
      code_challenge_method: 'S256',
      nonce: 'n',
      state: 's',
      max_age: 600,
    }),
  '/callback': async (url) => {
    const first = await oidc.authorizationCodeGrant(config, url, checks);
    const second = await oidc.refreshTokenGrant(config, first.refresh_token);
    const info = await oidc.fetchUserInfo(config, second.access_token, first.claims().sub);
    await oidc.tokenRevocation(config, second.refresh_token);
    const revoked = await oidc.refreshTokenGrant(config, second.refresh_token).catch(({ error }) => error);
    idToken = second.id_token;
    return JSON.stringify({ claims: first.claims(), info, revoked });
  },
  '/logout': () => oidc.buildEndSessionUrl(config, { id_token_hint: idToken, post_logout_redirect_uri: `${origin}/bye` }),
  '/bye': () => 'Goodbye',
};

createServer(async (request, response) => {
  const url = new URL(request.url, origin);
  const page = await Promise.resolve(pages[url.pathname]?.(url)).catch((error) => `${error.stack} ${JSON.stringify(error.cause)}`);
  if (page instanceof URL) response.writeHead(302, { location: page.href }).end();
  else response.end(page);
}).listen(Number(port), '127.0.0.1');
