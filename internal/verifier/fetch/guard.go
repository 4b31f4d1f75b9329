package fetch

import (
	"errors"
	"net/netip"
	"slices"
)

// ErrAddress reports a host that is not on the public internet.
var ErrAddress = errors.New("its address is not public; the verifier's owner can list it in --allow-private-addresses")

var (
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	nat64      = netip.MustParsePrefix("64:ff9b::/96")

	// special are the ranges that netip takes for public, and that are not.
	special = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),
		netip.MustParsePrefix("100.64.0.0/10"),    // carrier NAT, and many pod networks
		netip.MustParsePrefix("168.63.129.16/32"), // Azure's host
		netip.MustParsePrefix("192.0.0.0/24"),
		netip.MustParsePrefix("192.0.2.0/24"),
		netip.MustParsePrefix("192.88.99.0/24"),
		netip.MustParsePrefix("198.18.0.0/15"),
		netip.MustParsePrefix("198.51.100.0/24"),
		netip.MustParsePrefix("203.0.113.0/24"),
		netip.MustParsePrefix("240.0.0.0/4"),
		netip.MustParsePrefix("2001::/23"), // Teredo among others
		netip.MustParsePrefix("2001:db8::/32"),
		netip.MustParsePrefix("2002::/16"), // 6to4
		netip.MustParsePrefix("3fff::/20"),
	}
)

// CheckAddress returns [ErrAddress] unless address is public or in allowed.
func CheckAddress(address netip.Addr, allowed []netip.Prefix) error {
	address = address.WithZone("").Unmap()
	if nat64.Contains(address) {
		address = netip.AddrFrom4([4]byte(address.AsSlice()[12:]))
	}
	holds := func(p netip.Prefix) bool { return p.Contains(address) }
	public := address.IsGlobalUnicast() && !address.IsPrivate() &&
		(address.Is4() || globalIPv6.Contains(address)) && !slices.ContainsFunc(special, holds)
	if public || slices.ContainsFunc(allowed, holds) {
		return nil
	}
	return ErrAddress
}
