apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: bandmarket-controller
  labels: {app.kubernetes.io/name: bandmarket}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: bandmarket, app.kubernetes.io/component: controller}
  endpoints:
    - port: http
      interval: 15s
      # Without the token, the tenants' and the links' series are left out.
      authorization:
        credentials: {name: bandmarket-controller, key: http-token}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: bandmarket-agent
  labels: {app.kubernetes.io/name: bandmarket}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: bandmarket, app.kubernetes.io/component: agent}
  endpoints:
    - port: http
      interval: 15s
