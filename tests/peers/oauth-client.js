// A stock OAuth client (openid-client) that knows nothing of Doorward but its address.

import * as oauth from 'openid-client';

const options = { algorithm: 'oauth2', execute: [oauth.allowInsecureRequests] };
const [origin, prefixed] = process.argv.slice(2);

// The flow starts with one form of the issuer and goes on with the other.
const discover = (issuer) => oauth.discovery(new URL(issuer), 'stock-client', undefined, oauth.None(), options);
const [first, second] = [await discover(origin), await discover(prefixed)];

async function status({ access_token: token }) {
  const response = await fetch(origin, { headers: { authorization: `Bearer ${token}` } });
  return response.status;
}

const opened = await oauth.initiateDeviceAuthorization(first, { scope: 'openid offline_access app:read' });
console.log(opened.verification_uri_complete);
const granted = await oauth.pollDeviceAuthorizationGrant(first, opened);
const report = { granted: await status(granted) };

const refreshed = await oauth.refreshTokenGrant(second, granted.refresh_token);
report.rotated = refreshed.refresh_token !== granted.refresh_token;
report.refreshed = await status(refreshed);

await oauth.tokenRevocation(second, refreshed.refresh_token);
report.revoked = await status(refreshed);
report.refusal = await oauth.refreshTokenGrant(second, refreshed.refresh_token).catch(({ error }) => error);
console.log(JSON.stringify(report));
