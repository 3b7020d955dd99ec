{{- define "tandemcache.name" -}}
{{ .Values.name | default .Release.Name }}
{{- end }}

{{- define "tandemcache.labels" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes the root, a suffix for the name, and the user's labels. */}}
{{- define "tandemcache.metadata" -}}
{{- $root := index . 0 -}}
name: {{ printf "%s%s" (include "tandemcache.name" $root) (index . 1) | quote }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{- merge (include "tandemcache.labels" $root | fromYaml) (index . 2 | default dict) | toYaml | nindent 2 }}
{{- end }}

{{/* A section of the spec, without secretName if that is empty. */}}
{{- define "tandemcache.section" -}}
{{ empty .secretName | ternary (omit . "secretName") . | toYaml }}
{{- end }}
