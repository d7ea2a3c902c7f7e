# A redundant pair, on the two nodes that have the label fieldbridge/pair=line-2. docs/redundancy.md has the steps.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bridge
spec:
  replicas: 2
  # The standby is never ready, so nothing may wait for it. A person replaces the pods, the standby first.
  podManagementPolicy: Parallel
  updateStrategy:
    type: OnDelete
  template:
    spec:
      nodeSelector:
        fieldbridge/pair: line-2
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/instance: line-2}
      containers:
        - name: bridge
          env:
            - {name: NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: ADDRESS, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
          # With /readyz here, the kubelet would restart the standby again and again.
          startupProbe:
            httpGet: {path: /healthz, port: web}
          readinessProbe:
            periodSeconds: 1
            timeoutSeconds: 1
            failureThreshold: 2
          volumeMounts:
            - {name: etcd-client, mountPath: /etc/fieldbridge-etcd, readOnly: true}
      volumes:
        - name: etcd-client
          secret:
            secretName: etcd-client
            defaultMode: 288  # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: bridge
spec:
  publishNotReadyAddresses: true
