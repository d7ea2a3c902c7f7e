# A StatefulSet, because it starts the new pod only when the old one has gone, also after an eviction or a deletion.
# Behind that stand the host ports, and the bridge's own locks on its state folder and devices.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bridge
spec:
  replicas: 1
  serviceName: bridge
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
    spec:
      # The equipment is wired to one node: there is nowhere else to go, so a lost uplink must not evict the bridge.
      tolerations:
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute}
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        supplementalGroups: [20]  # dialout on Debian and Ubuntu
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: bridge
          image: fieldbridge
          args: [run, /etc/fieldbridge/plant.yaml, --watch]
          ports:
            - {name: opcua, containerPort: 4840, hostPort: 4840}
            - {name: modbus, containerPort: 5020, hostPort: 5020}
            - {name: web, containerPort: 8080, hostPort: 8080}
          startupProbe:
            httpGet: {path: /readyz, port: web}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: web}
            periodSeconds: 10
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: web}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          resources:
            # No CPU limit: throttling pauses a pod for longer than a 50 ms hardware watchdog allows.
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # The whole folder: a file mounted by subPath never changes.
            - {name: mapping, mountPath: /etc/fieldbridge, readOnly: true}
            - {name: state, mountPath: /var/lib/fieldbridge}
      volumes:
        - name: mapping
          configMap:
            name: mapping
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi
