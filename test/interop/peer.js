// The @sd-jwt packages as an issuer, a holder and a verifier. Reads one Request as
// JSON from standard input, and writes one Answer.
import { json } from 'node:stream/consumers';
import { SDJwtInstance } from '@sd-jwt/core';
import { ES256, ES384, ES512, digest, generateSalt } from '@sd-jwt/crypto-nodejs';
import { SDJwtVcInstance } from '@sd-jwt/sd-jwt-vc';

/**
 * @typedef {object} Request
 * @property {'issue' | 'list' | 'present' | 'verify'} step
 * @property {'sd-jwt' | 'sd-jwt-vc'} format
 * @property {JsonWebKey} key the issuer's private key, the holder's, or the issuer's public key
 * @property {string} [token]
 * @property {Record<string, unknown>} [claims] to issue
 * @property {Record<string, unknown>} [frame] what to hide, or what to show
 * @property {import('@sd-jwt/core').HashAlgorithm} [hash]
 * @property {string} [audience]
 * @property {string} [nonce] asks for key binding
 */

/**
 * @typedef {object} Answer
 * @property {string} [token]
 * @property {Record<string, unknown>} [claims]
 * @property {string[]} [paths] of the claims that can be disclosed, sorted
 * @property {string} [refusal]
 */

/** @param {JsonWebKey} key */
const suiteOf = (key) => ({ 'P-256': ES256, 'P-384': ES384, 'P-521': ES512 })[key.crv];

/**
 * @param {Request} request
 * @param {import('@sd-jwt/core').SDJWTConfig} config
 */
function instance({ format }, config) {
  const Instance = format === 'sd-jwt-vc' ? SDJwtVcInstance : SDJwtInstance;
  return new Instance({ hasher: digest, saltGenerator: generateSalt, ...config });
}

/** @type {Record<Request['step'], (request: Request) => Promise<Answer>>} */
const steps = {
  async issue(request) {
    const suite = suiteOf(request.key);
    const config = { signer: await suite.getSigner(request.key), signAlg: suite.alg, hashAlg: request.hash };
    return { token: await instance(request, config).issue(request.claims, request.frame) };
  },

  async list(request) {
    return { paths: (await instance(request, {}).presentableKeys(request.token)).sort() };
  },

  async present(request) {
    const suite = suiteOf(request.key);
    const config = { kbSigner: await suite.getSigner(request.key), kbSignAlg: suite.alg };
    const payload = { aud: request.audience, nonce: request.nonce, iat: Math.floor(Date.now() / 1000) };
    const options = request.nonce ? { kb: { payload } } : {};
    return { token: await instance(request, config).present(request.token, request.frame, options) };
  },

  async verify(request) {
    const verifier = instance(request, {
      verifier: await suiteOf(request.key).getVerifier(request.key),
      kbVerifier: async (data, signature, { cnf }) => (await suiteOf(cnf.jwk).getVerifier(cnf.jwk))(data, signature),
    });
    const { payload, kb } = await verifier.verify(request.token, { keyBindingNonce: request.nonce });
    if (request.nonce && kb.payload.aud !== request.audience) {
      throw new Error('the key binding is for another audience');
    }
    return { claims: payload };
  },
};

const request = /** @type {Request} */ (await json(process.stdin));
const answer = await steps[request.step](request).catch((error) => ({ refusal: String(error) }));
console.log(JSON.stringify(answer));
