apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "tandemcache-operator.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tandemcache-operator.labels" . | nindent 4 }}
spec:
  # There is no election, so two must not run at once. Clusters serve on while none does.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "tandemcache-operator.selector" . | nindent 6 }}
      app.kubernetes.io/component: operator
  template:
    metadata:
      {{- $own := include "tandemcache-operator.labels" . | fromYaml }}
      labels: {{- merge (dict "app.kubernetes.io/component" "operator") $own .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "tandemcache-operator.name" . }}
      {{- include "tandemcache-operator.pod" . | nindent 6 }}
      containers:
        - name: operator
          {{- include "tandemcache-operator.container" . | nindent 10 }}
          command: [tandemcache, operator]
          args:
            - {{ printf "--node-image=%s" (include "tandemcache-operator.image" .) | quote }}
            - {{ printf "--cluster-domain=%s" .Values.clusterDomain | quote }}
            - --log-level={{ .Values.logging.level }}
            - --log-format={{ .Values.logging.format }}
            {{- range .Values.watchNamespaces }}
            - --namespace={{ . }}
            {{- end }}
          env:
            # kopf asks for the user's name, which an arbitrary user id does not have.
            - name: USER
              value: tandemcache
          ports:
            - name: metrics
              containerPort: 8080
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 90
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
