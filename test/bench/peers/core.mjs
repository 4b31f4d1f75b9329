// @ts-check
// Times @sd-jwt/core on the presentation that comes on standard input, and prints
// the CPU nanoseconds of one verification.
import { readFileSync } from 'node:fs';
import { SDJwtInstance } from '@sd-jwt/core';
import { digest, ES256 } from '@sd-jwt/crypto-nodejs';

/** @type {{presentation: string, issuerKey: object, audience: string, nonce: string, now: number}} */
const input = JSON.parse(readFileSync(0, 'utf8'));

const library = new SDJwtInstance({
  hasher: digest,
  verifier: await ES256.getVerifier(input.issuerKey),
  kbVerifier: async (data, signature, payload) => (await ES256.getVerifier(payload.cnf.jwk))(data, signature),
});

/** @param {string} presentation @returns {Promise<void>} */
async function verify(presentation) {
  const { kb } = await library.verify(presentation, { keyBindingNonce: input.nonce, currentDate: input.now });
  if (kb?.payload.aud !== input.audience) throw new Error('the key binding is for another audience');
}

/** @returns {Promise<number>} */
async function measure() {
  const rounds = 400;
  const start = process.cpuUsage();
  for (let i = 0; i < rounds; i++) await verify(input.presentation);
  const { user, system } = process.cpuUsage(start);
  return ((user + system) * 1000) / rounds;
}

const forged = `${input.presentation.slice(0, -9)}AAAAAAAAA`;
if (await verify(forged).then(() => true, () => false)) throw new Error('a forged key binding passed');

/** @type {number[]} */
const times = [];
for (let i = 0; i < 15; i++) times.push(await measure());
const warm = times.slice(6).sort((a, b) => a - b); // the compiler has settled by then
console.log(Math.round(warm[warm.length >> 1]));
