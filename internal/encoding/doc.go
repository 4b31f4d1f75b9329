// Package encoding groups the wire formats that all else stands on: dn, jsonvalue, jose
// and did, in that order. They import nothing else of this module.
package encoding
