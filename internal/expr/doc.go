// Package expr groups the small languages that users write, each under a cost
// limit: claimpath selects claims, rule runs CEL, and pattern matches text for both.
package expr
