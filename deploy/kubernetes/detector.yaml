# The detectors. Each array is assigned to one pod, which alone has its model, journal and clips, so its
# sensor connects to that pod by name: tcp://faintwatch-0.faintwatch:7741. See docs/security.md for the keys.
apiVersion: v1
kind: ConfigMap
metadata:
  name: faintwatch-settings
data:
  faintwatch.toml: |
    frames = "tcp://0.0.0.0:7741"
    events = "tcp://0.0.0.0:7742"
    control = "tcp://0.0.0.0:7743"
    http = "0.0.0.0:9741"
    state = "/var/lib/faintwatch"
    key = "/keys/server/server.key_secret"
    sensor_keys = "/keys/sensors"
    viewer_keys = "/keys/viewers"
    operator_keys = "/keys/operators"
    # A pod sees all of its node's cores and memory, so keep these in step with `resources` below.
    workers = 2
    max_streams = 500
    max_training_bytes = "1.5GiB"
---
# Headless on purpose: a load-balanced address would move an array to another pod at each reconnection.
apiVersion: v1
kind: Service
metadata:
  name: faintwatch
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: faintwatch}
  ports:
    - {name: frames, port: 7741}
    - {name: events, port: 7742}
    - {name: control, port: 7743}
    - {name: metrics, port: 9741}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: faintwatch
spec:
  serviceName: faintwatch
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: faintwatch}
  template:
    metadata:
      labels: {app.kubernetes.io/name: faintwatch}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9741"}
    spec:
      automountServiceAccountToken: false
      # Service links would set FAINTWATCH_* variables, which are settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: detector
          image: faintwatch:0.1.0
          args: [serve, --config=/etc/faintwatch/faintwatch.toml]
          ports:
            - {name: frames, containerPort: 7741}
            - {name: events, containerPort: 7742}
            - {name: control, containerPort: 7743}
            - {name: metrics, containerPort: 9741}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          # No CPU limit: throttling would delay alarms.
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/faintwatch}
            - {name: tmp, mountPath: /tmp}
            - {name: settings, mountPath: /etc/faintwatch, readOnly: true}
            - {name: server-key, mountPath: /keys/server, readOnly: true}
            - {name: sensor-keys, mountPath: /keys/sensors, readOnly: true}
            - {name: viewer-keys, mountPath: /keys/viewers, readOnly: true}
            - {name: operator-keys, mountPath: /keys/operators, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: settings, configMap: {name: faintwatch-settings}}
        - {name: server-key, secret: {secretName: faintwatch-server, defaultMode: 0440}}
        - {name: sensor-keys, configMap: {name: faintwatch-sensors}}
        - {name: viewer-keys, configMap: {name: faintwatch-viewers}}
        - {name: operator-keys, configMap: {name: faintwatch-operators}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
