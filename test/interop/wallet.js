// The @openid4vc packages as a pod's wallet, and @sd-jwt/sd-jwt-vc as the verifier of what it
// fetches. Reads one Request as JSON from standard input, and writes the verified claims of
// each credential. NODE_EXTRA_CA_CERTS names the endpoint's authorities.
import { createHash, randomBytes } from 'node:crypto';
import { json } from 'node:stream/consumers';
import { Oauth2Client } from '@openid4vc/oauth2';
import { Openid4vciClient } from '@openid4vc/openid4vci';
import { ES256, digest } from '@sd-jwt/crypto-nodejs';
import { SDJwtVcInstance } from '@sd-jwt/sd-jwt-vc';

/**
 * @typedef {object} Request
 * @property {string} issuer the Credential Issuer identifier
 * @property {string} token the pod's
 * @property {JsonWebKey} issuerKey
 */
const request = /** @type {Request} */ (await json(process.stdin));

/** @type {Map<string, JsonWebKey>} private keys, by their x */
const privateKeys = new Map();

/** @param {object} value */
const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

/** @type {Pick<import('@openid4vc/oauth2').CallbackContext, 'fetch' | 'hash' | 'generateRandom' | 'clientAuthentication' | 'signJwt'>} */
const callbacks = {
  fetch,
  hash: (data, algorithm) => createHash(algorithm.replace('-', '')).update(data).digest(),
  generateRandom: randomBytes,
  clientAuthentication({ body }) {
    body.client_assertion_type = 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer';
    body.client_assertion = request.token;
  },
  async signJwt({ publicJwk }, { header, payload }) {
    const signed = `${encode(header)}.${encode(payload)}`;
    const sign = await ES256.getSigner(privateKeys.get(publicJwk.x));
    return { jwt: `${signed}.${await sign(signed)}`, signerJwk: publicJwk };
  },
};

const wallet = new Openid4vciClient({ callbacks });
const issuerMetadata = await wallet.resolveIssuerMetadata(request.issuer);
const { credential_configurations_supported: configurations, batch_credential_issuance: batch } = issuerMetadata.credentialIssuer;
const [credentialConfigurationId] = Object.keys(configurations);
const { accessTokenResponse } = await new Oauth2Client({ callbacks }).retrieveClientCredentialsAccessToken({
  authorizationServerMetadata: issuerMetadata.authorizationServers[0],
});
const { c_nonce: nonce } = await wallet.requestNonce({ issuerMetadata });

/** @returns {Promise<string>} the proof of a new key */
async function prove() {
  const { publicKey: publicJwk, privateKey } = await ES256.generateKeyPair();
  privateKeys.set(publicJwk.x, privateKey);
  const signer = { method: 'jwk', alg: 'ES256', publicJwk };
  return (await wallet.createCredentialRequestJwtProof({ issuerMetadata, credentialConfigurationId, nonce, signer })).jwt;
}

const { credentialResponse } = await wallet.retrieveCredentials({
  issuerMetadata,
  credentialConfigurationId,
  accessToken: accessTokenResponse.access_token,
  proofs: { jwt: await Promise.all(Array.from({ length: batch?.batch_size ?? 1 }, prove)) },
});

// This verifier fetches the status list too, and checks it with the same key.
const byIssuer = await ES256.getVerifier(request.issuerKey);
const verifier = new SDJwtVcInstance({ hasher: digest, verifier: byIssuer, statusVerifier: byIssuer });
const claims = [];
for (const { credential } of credentialResponse.credentials) {
  const { payload } = await verifier.verify(credential);
  if (!privateKeys.delete(payload.cnf.jwk.x)) {
    throw new Error('a credential is not bound to a key of its own');
  }
  claims.push(payload);
}
console.log(JSON.stringify({ version: issuerMetadata.originalDraftVersion, claims }));
