package jose

// Audience returns the aud claim if it names just one audience, and else "".
func (t *JWT) Audience() string {
	value := t.Payload["aud"]
	if list, ok := value.([]any); ok && len(list) == 1 {
		value = list[0]
	}
	audience, _ := value.(string)
	return audience
}
