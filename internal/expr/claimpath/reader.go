package claimpath

// A Reader runs paths on one set of claims, under one budget.
type Reader struct {
	claims map[string]any
	root   *Node // made for the first path that needs it
	budget Budget
}

// NewReader returns a reader with a full budget.
func NewReader(claims map[string]any) *Reader { return &Reader{claims: claims} }

// Values returns the values that a path selects.
func (r *Reader) Values(p *Path) ([]any, error) {
	values := []any{r.claims}
	for _, segment := range p.segments {
		if !isSingular(segment) {
			return r.allValues(p)
		}
		if len(values) > 0 {
			values = segment.Selectors()[0].Select(values[0], r.claims)
		}
	}
	return values, nil
}

func (r *Reader) allValues(p *Path) ([]any, error) {
	if r.root == nil {
		r.root = NewTree(r.claims)
	}
	s, err := p.Select(r.root, &r.budget)
	values := make([]any, len(s.Nodes))
	for i, node := range s.Nodes {
		values[i] = node.Value
	}
	return values, err
}
