package check

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/sdjwt-operator/sdjwt-operator/internal/cli/terminal"
)

func (c *Call) verdictText() string {
	if c.Audited {
		return string(c.Verdict) + " (Audit lets it through)"
	}
	return string(c.Verdict)
}

// Table returns the calls, and then each finding once, as a compiler writes them.
func (r *Report) Table() string {
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	withRequests := len(r.Calls) > 0 && r.Calls[0].Request != ""
	row := func(caller, service, policy, request, verdict string) {
		cells := []string{caller, service, policy, request, verdict}
		for i := range cells {
			cells[i] = terminal.Escape(cells[i])
		}
		if !withRequests {
			cells = slices.Delete(cells, 3, 4)
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	var lines []string
	said := map[string]bool{}
	say := func(kind string, f Finding) {
		f.Message = kind + ": " + f.Message
		if line := terminal.Escape(f.String()); !said[line] {
			lines, said[line] = append(lines, line), true
		}
	}
	row("CALLER", "SERVICE", "POLICY", "REQUEST", "VERDICT")
	for i := range r.Calls {
		c := &r.Calls[i]
		row(c.Credential, c.URL, cmp.Or(c.Policy, "-"), c.Request, c.verdictText())
		if c.Cause != nil {
			say(string(c.Verdict), *c.Cause)
		}
		for _, note := range c.Notes {
			say("note", note)
		}
	}
	for _, problem := range r.Problems {
		say("problem", problem)
	}
	_ = table.Flush() // a strings.Builder takes all
	return strings.TrimSuffix(out.String()+"\n"+strings.Join(lines, "\n"), "\n\n")
}

// Mermaid draws who calls whom, with the claims on each arrow. An arrow is dotted unless its call is Valid.
func (r *Report) Mermaid() string {
	lines, ids := []string{"flowchart LR"}, map[string]int{}
	node := func(shape, text string) int {
		drawn := fmt.Sprintf(shape, mermaidText(text))
		if _, known := ids[drawn]; !known {
			ids[drawn] = len(ids)
			lines = append(lines, fmt.Sprintf("  n%d%s", ids[drawn], drawn))
		}
		return ids[drawn]
	}
	for i := range r.Calls {
		c := &r.Calls[i]
		from, to := node(`(["%s"])`, c.Credential), node(`["%s"]`, cmp.Or(c.Policy, c.URL))
		arrow, label := "-->", mermaidText(cmp.Or(strings.Join(c.Disclose, ", "), "nothing disclosed"))
		if c.Request != "" {
			label += "<br>" + mermaidText(c.Request)
		}
		if c.Verdict != Valid {
			arrow, label = "-.->", label+"<br>"+mermaidText(c.verdictText())
		}
		lines = append(lines, fmt.Sprintf(`  n%d %s|"%s"| n%d`, from, arrow, label, to))
	}
	return strings.Join(lines, "\n")
}

// mermaidText writes as an entity whatever Mermaid, Markdown or HTML might obey.
func mermaidText(text string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune(" ,./:-", r) {
			out.WriteRune(r)
		} else {
			fmt.Fprintf(&out, "#%d;", r)
		}
	}
	return out.String()
}
