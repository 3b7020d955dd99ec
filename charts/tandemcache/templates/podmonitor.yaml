{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "tandemcache.metadata" (list . "" .Values.podMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/managed-by: tandemcache-operator
      tandemcache.io/cluster: {{ include "tandemcache.name" . | quote }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .Values.podMonitor.interval }}
      relabelings:
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_label_tandemcache_io_cluster]
          targetLabel: cache_cluster
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_label_tandemcache_io_region]
          targetLabel: region
{{- end }}
