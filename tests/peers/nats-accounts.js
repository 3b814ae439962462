// Prints, as JSON, the configuration of a NATS server run by an operator, a user's creds file, and a stranger's.

import { createAccount, createOperator, createUser, encodeAccount, encodeOperator, encodeUser, fmtCreds } from '@nats-io/jwt';

const [operator, system, account] = [createOperator(), createAccount(), createAccount()];
const limits = { conn: -1, subs: -1, data: -1, payload: -1, mem_storage: -1, disk_storage: -1, streams: -1, consumer: -1 };

async function credentials(issuer) {
  const user = createUser();
  return new TextDecoder().decode(fmtCreds(await encodeUser('doorward', user, issuer), user));
}

const config = `
operator: ${await encodeOperator('operator', operator)}
system_account: ${system.getPublicKey()}
resolver: MEMORY
resolver_preload {
  ${system.getPublicKey()}: ${await encodeAccount('system', system, {}, { signer: operator })}
  ${account.getPublicKey()}: ${await encodeAccount('gateways', account, { limits }, { signer: operator })}
}`;
console.log(JSON.stringify({ config, user: await credentials(account), stranger: await credentials(createAccount()) }));
