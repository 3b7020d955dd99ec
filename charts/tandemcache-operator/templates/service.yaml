apiVersion: v1
kind: Service
metadata:
  name: {{ include "tandemcache-operator.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tandemcache-operator.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "tandemcache-operator.selector" . | nindent 4 }}
    app.kubernetes.io/component: operator
  ports:
    - name: metrics
      port: 8080
      targetPort: metrics
