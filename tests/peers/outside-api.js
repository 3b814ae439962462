// An API that is not behind Doorward. It knows only the issuer, and checks a token in both ways with oauth4webapi.

import * as oauth from 'oauth4webapi';

const [issuer, audience, clientId, secret, token] = process.argv.slice(2);
const options = { [oauth.allowInsecureRequests]: true };
const server = await oauth.processDiscoveryResponse(new URL(issuer), await oauth.discoveryRequest(new URL(issuer), options));

const request = new Request('http://localhost/', { headers: { authorization: `Bearer ${token}` } });
const verified = await oauth.validateJwtAccessToken(server, request, audience, options).catch((error) => ({ error: error.message }));

const client = { client_id: clientId };
const answer = await oauth.introspectionRequest(server, client, oauth.ClientSecretBasic(secret), token, options);
console.log(JSON.stringify({ verified, introspected: await oauth.processIntrospectionResponse(server, client, answer) }));
