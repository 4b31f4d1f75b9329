// Package issuer is RFC 9901's issuer: what to sign, with which key and for whom,
// and the record of what was signed. The controllers do its reading and writing.
//
// Start at [Decide], a pure function from what is stored about an SDCredential to what
// should be done. Below it, issuance turns a spec into tokens, issuerkey decides the
// same way about an IssuerKey and its keyring, grant says who may use them, and ledger keeps the status lists.
// podendpoint is where pods fetch what Decide offers them.
package issuer
