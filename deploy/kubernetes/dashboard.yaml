# One page for all the detectors. It has no login, so it listens on the pod's loopback only:
#   kubectl port-forward deployment/faintwatch-dashboard 8741
apiVersion: apps/v1
kind: Deployment
metadata:
  name: faintwatch-dashboard
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: faintwatch-dashboard}
  template:
    metadata:
      labels: {app.kubernetes.io/name: faintwatch-dashboard}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: dashboard
          image: faintwatch:0.1.0
          args:
            - dashboard
            - --events=tcp://faintwatch-0.faintwatch:7742
            - --events=tcp://faintwatch-1.faintwatch:7742
            - --key=/keys/dashboard.key_secret
            - --server-key=/keys/server.key
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: keys, mountPath: /keys, readOnly: true}
      volumes:
        - {name: keys, secret: {secretName: faintwatch-dashboard, defaultMode: 0440}}
