{{/*
Helm reads `--set image.tag=2` and a label `release: 2024` as numbers. This turns such values
back into text, in place, so that no other template needs to care. "sdjwt.name" calls it, and
every template asks for that name before it reads a value.

Takes (list MAP PATH TEXTUAL). Below a key that holds labels or the like, TEXTUAL is true, and
booleans become text too. The keys in $numeric hold real numbers.
*/}}
{{- define "sdjwt.numbersToText" -}}
{{- $map := first . -}}
{{- $path := index . 1 -}}
{{- $inText := last . -}}
{{- $numeric := list "global" "replicas" "resources" "timeoutSeconds" "tolerationSeconds" "weight" "port" "defaultMode" "mode" "expirationSeconds" "maxExpirationSeconds" "partition" "lun" -}}
{{- range $key, $value := $map -}}
  {{- if or $inText (not (has $key $numeric)) -}}
    {{- $textual := or $inText (regexMatch "([lL]abels|[aA]nnotations|^nodeSelector|^values?)$" $key) -}}
    {{- $items := list -}}
    {{- range $item := ternary $value (list $value) (kindIs "slice" $value) -}}
      {{- if kindIs "map" $item -}}
        {{- include "sdjwt.numbersToText" (list $item (print $path $key ".") $textual) -}}
      {{- else if or (has (kindOf $item) (list "int" "int64" "float64")) (and $textual (kindIs "bool" $item)) -}}
        {{- $rounded := kindIs "float64" $item -}}
        {{- $item = toJson $item -}}
        {{- if and $rounded (not (regexMatch "^-?[0-9]{1,15}$" $item)) -}}
          {{- fail (printf "%s%s was read as the number %s, which may not be what you wrote (1.10 is read as 1.1); put it in quotes" $path $key $item) -}}
        {{- end -}}
      {{- end -}}
      {{- $items = append $items $item -}}
    {{- end -}}
    {{- if $items -}}
      {{- $_ := set $map $key (ternary $items (index $items 0) (kindIs "slice" $value)) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}
