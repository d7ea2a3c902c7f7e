# A node with a serial port.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bridge
spec:
  template:
    spec:
      nodeSelector:
        kubernetes.io/hostname: line-1
      containers:
        - name: bridge
          resources:
            # A pod without privileges gets a device only from a device plugin: see docs/deployment.md.
            limits:
              squat.ai/cutter: 1
