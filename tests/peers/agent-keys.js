// Prints keys that an agent might send, as JSON: `good` is [name, PEM, base64 DER], the others are [name, PEM].

import { createPublicKey, generateKeyPairSync, randomBytes } from 'node:crypto';

const pem = (key, type = 'spki') => key.export({ type, format: 'pem' });
const fromJwk = (key) => createPublicKey({ key, format: 'jwk' });
const onCurve = (namedCurve) => generateKeyPairSync('ec', { namedCurve });

/** A random odd number stands in for the modulus, since finding large primes is slow. */
function rsaOfSize(bits, e = 'AQAB') {
  const n = randomBytes(Math.ceil(bits / 8));
  n[0] = 1 << ((bits - 1) % 8);
  n[n.length - 1] |= 1;
  return fromJwk({ kty: 'RSA', n: n.toString('base64url'), e });
}

const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
const p256 = onCurve('P-256');
const ed25519 = generateKeyPairSync('ed25519');
const neutralPoint = Buffer.alloc(32).fill(1, 0, 1).toString('base64url');
const good = (name, key, type) => [name, pem(key, type), key.export({ type: 'spki', format: 'der' }).toString('base64')];

console.log(
  JSON.stringify({
    good: [
      good('RSA 2048', rsa.publicKey),
      good('RSA 4096', rsaOfSize(4096)),
      good('RSA as PKCS#1', rsaOfSize(3072), 'pkcs1'),
      good('P-256', p256.publicKey),
      good('Ed25519', ed25519.publicKey),
    ],
    private: [
      ['RSA as PKCS#1', pem(rsa.privateKey, 'pkcs1')],
      ['P-256 as SEC 1', pem(p256.privateKey, 'sec1')],
      ['Ed25519 as PKCS#8', pem(ed25519.privateKey, 'pkcs8')],
      ['both halves', pem(p256.publicKey) + pem(p256.privateKey, 'pkcs8')],
    ],
    unfit: [
      ['RSA 1024', pem(rsaOfSize(1024))],
      ['RSA 2047', pem(rsaOfSize(2047))],
      ['RSA 4097', pem(rsaOfSize(4097))],
      ['RSA with the exponent 1', pem(rsaOfSize(2048, 'AQ'))],
      ['RSA with the exponent 3', pem(rsaOfSize(2048, 'Aw'))],
      ['P-224', pem(onCurve('P-224').publicKey)],
      ['P-384', pem(onCurve('P-384').publicKey)],
      ['secp256k1', pem(onCurve('secp256k1').publicKey)],
      ['X25519', pem(generateKeyPairSync('x25519').publicKey)],
      ['Ed25519 of small order', pem(fromJwk({ kty: 'OKP', crv: 'Ed25519', x: neutralPoint }))],
      ['a private RSA key labelled public', pem(rsa.privateKey, 'pkcs1').replaceAll('PRIVATE', 'PUBLIC')],
      ['a private Ed25519 key labelled public', pem(ed25519.privateKey, 'pkcs8').replaceAll('PRIVATE', 'PUBLIC')],
      ['two keys', pem(p256.publicKey) + pem(ed25519.publicKey)],
      ['a key cut short', pem(rsa.publicKey).replace(/\n.{64}\n/, '\n')],
      ['not PEM', 'ssh-ed25519 AAAA'],
      ['nothing', ''],
    ],
  }),
);
